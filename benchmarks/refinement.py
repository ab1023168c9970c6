"""The network, its refinement and BluePyOpt's multi-objective fit, on the same hh-7 traces.

BluePyOpt gets the paper's objectives, the six eFEL features, and runs on the vector engine too,
a generation in one batch. On NEURON, as it is usually run, it would take far longer.
"""

import tempfile
import time
from pathlib import Path

import factory
import numpy as np
from common import parser, print_header, print_row
from factory.learn.evaluation.features import spike_features
from factory.learn.prediction.predictor import Predictor
from factory.learn.refinement import refine
from factory.learn.resimulation import Resimulator, open_model

TRACES, NOISE_MV = 100, 0.5
OFFSPRING, GENERATIONS = 96, 30


def features_of(simulator: Resimulator, traces: np.ndarray) -> np.ndarray:
    return spike_features(traces[:, 0], simulator.targets.signal, 20)


def evolve(simulator: Resimulator, target: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    import bluepyopt

    wanted = features_of(simulator, target[None])[0]
    known = np.isfinite(wanted)

    def score_all(_: object, population: list) -> list:
        found = features_of(simulator, simulator.signals(np.array(population)))
        return np.nan_to_num(np.abs(found - wanted) / spreads, nan=250)[:, known].tolist()

    class Evaluator(bluepyopt.evaluators.Evaluator):
        def evaluate_with_dicts(self, param_dict: dict) -> None:
            raise NotImplementedError  # `score_all` takes whole generations

        evaluate_with_lists = init_simulator_and_evaluate_with_lists = evaluate_with_dicts

    evaluator = Evaluator(
        [bluepyopt.objectives.Objective(str(index)) for index in range(known.sum())],
        [bluepyopt.parameters.Parameter(name, bounds=[-1, 1]) for name in simulator.targets.names],
    )
    search = bluepyopt.optimisations.DEAPOptimisation(
        evaluator, offspring_size=OFFSPRING, map_function=score_all, seed=1
    )
    return np.array(search.run(max_ngen=GENERATIONS)[1][0])


def main() -> None:
    options = parser(__doc__)
    options.add_argument("run", type=Path, help="a run on hh-7, such as inference.py makes")
    options.add_argument("--evolved", type=int, default=5, help="traces given to BluePyOpt")
    given = options.parse_args()
    ensemble = Predictor(given.run)
    with tempfile.TemporaryDirectory() as folder:  # another seed: no network has seen these rows
        dataset = factory.generate_dataset("hh-7", 2 * TRACES, folder, seed=99, audit=0, workers=1)
        rows = dataset.accepted()[:TRACES]
        clean = dataset.signal("voltage", rows)
        labels = ensemble.targets.to_labels(dataset.parameters(rows))
    noisy = clean + np.random.default_rng(0).normal(0, NOISE_MV, clean.shape).astype(np.float32)
    print_header(
        "Method", "Traces", "Median parameter error", "Median feature error", "CPU s per trace"
    )

    with open_model(ensemble.run.sources[0], ensemble.constants, asked=True) as model:
        simulator = Resimulator(model, ensemble.targets, 0)
        true_features = features_of(simulator, clean)
        spreads = np.nanstd(true_features, axis=0)

        def report(method: str, estimates: np.ndarray, started: float) -> None:
            seconds, count = time.process_time() - started, len(estimates)
            errors = np.abs(
                features_of(simulator, simulator.signals(estimates)) - true_features[:count]
            )
            print_row(
                method,
                count,
                f"{np.median(np.abs(estimates - labels[:count])):.3%}",
                f"{np.median(np.nanmean(errors / spreads, axis=1)):.2%}",
                f"{seconds / count:.2g}",
            )

        ensemble.answer(clean[:1])
        for suffix, traces in (("", clean), (f", {NOISE_MV} mV of noise", noisy)):
            started = time.process_time()
            starts = ensemble.answer(traces).estimate
            report(f"Network{suffix}", starts, started)
            started = time.process_time()
            fits = [refine(simulator, *pair).labels for pair in zip(traces, starts, strict=True)]
            report(f"Refined{suffix}", np.array(fits), started)
        if given.evolved:
            started = time.process_time()
            best = [evolve(simulator, trace, spreads) for trace in clean[: given.evolved]]
            report(f"BluePyOpt, {OFFSPRING} × {GENERATIONS}", np.array(best), started)


if __name__ == "__main__":
    main()
