"""The connection tests beside the tables of Fiers (2024). Each figure is a mean over the seeds."""

import argparse

import numpy as np
from common import print_header, print_row
from factory import score_connections
from factory.connectivity import published
from factory.connectivity.cases import Case, from_experiment
from factory.connectivity.curves import among, fastest, simulate_case
from factory.connectivity.detect import detect
from factory.connectivity.triggered import Averager
from factory.engines.point_neurons import DT_MS
from factory.models import load_recipe, prepare_model

NOISE_AUC = {None: 0.860, 100: 0.738, 40: 0.498, 20: 0.372, 10: 0.312, 4: 0.279, 2: 0.269, 1: 0.261}
NOISE_F1 = [0.861, 0.776, 0.636, 0.543, 0.479, 0.439, 0.426, 0.414]
# By N: the thesis's weight in pS, and its AUCs for height at 100 and 20 ms, template and line.
METHODS_AUC = {
    5: (200, 1.000, 0.980, 0.980, 1.000),
    20: (1856.2, 0.965, 0.950, 0.985, 1.000),
    100: (586.95, 0.908, 0.977, 0.975, 0.999),
    400: (183.88, 0.581, 0.962, 0.977, 0.991),
    1600: (55.847, 0.329, 0.730, 0.884, 0.830),
    6500: (15.036, 0.242, 0.398, 0.511, 0.489),
}
SAMPLED = 1000  # trains, for the two tests that need no others


def thesis_case(inputs: int, seed: int, **imaging: float | None) -> Case:
    weight_ps = METHODS_AUC[inputs][0]
    overrides = {"inputs.count": inputs, "parameters.w_e": {"low": weight_ps, "high": weight_ps}}
    return simulate_case(
        "wiring", overrides | {f"imaging.{k}": v for k, v in imaging.items()}, seed
    )


def auc(case: Case, *method: object) -> float:
    return score_connections(detect(case, *method).score, case.truth).auc


def default(seeds: range) -> None:
    print_header("Recording", "AUC", "Lowest", "Unconnected with p < 0.05", "False among the calls")
    conditions = {
        "No noise": {}, "SNR 40": {"snr": 40}, "SNR 10": {"snr": 10},
        "SNR 40, 1,000 frames/s, bleaching": {"snr": 40, "frame_rate": 1000, "bleaching": 10},
    }  # fmt: skip
    for name, imaging in conditions.items():
        figures = []
        for seed in seeds:
            found = detect(case := thesis_case(6500, seed, **imaging), "default")
            null, called = case.truth == 0, found.q_value <= 0.05
            figures.append(
                [
                    score_connections(found.score, case.truth).auc,
                    np.mean(found.p_value[null] < 0.05),
                    null[called].mean(),
                ]
            )
        area, small, false = np.mean(figures, axis=0)
        print_row(
            name, f"{area:.3f}", f"{np.min(figures, axis=0)[0]:.3f}", f"{small:.1%}", f"{false:.1%}"
        )


def noise(seeds: range) -> None:
    print_header("SNR", "AUC (thesis)", "Max F1 (thesis)")
    for (snr, theirs), f1 in zip(NOISE_AUC.items(), NOISE_F1, strict=True):
        cases = (fastest(thesis_case(6500, seed, snr=snr, clip=99.9)) for seed in seeds)
        found = [score_connections(detect(case, "height").score, case.truth) for case in cases]
        area, best = np.mean([(own.auc, own.max_f1) for own in found], axis=0)
        print_row(snr or "∞", f"{area:.3f} ({theirs:.3f})", f"{best:.3f} ({f1:.3f})")


def methods(seeds: range) -> None:
    print_header("N", "Height, 100 ms", "Height, 20 ms", "Template", "Line")
    for inputs, (_, *theirs) in METHODS_AUC.items():
        figures = []
        for seed in seeds:
            case, count = thesis_case(inputs, seed), 2 * inputs
            some = among(case, np.sort(np.random.default_rng(seed).permutation(count)[:SAMPLED]))
            heights, averager = detect(case, "height").score, Averager(case.signal, 200)
            second = published.against_template(
                averager, some.trains, published.find_template(averager, case.trains, heights)
            )
            middle = (
                score_connections(heights, case.truth).auc,
                score_connections(second.score, some.truth).auc,
            )
            figures.append([auc(some, "height", 100), *middle, auc(case, "line")])
        print_row(
            inputs,
            *(f"{a:.3f} ({b:.3f})" for a, b in zip(np.mean(figures, axis=0), theirs, strict=True)),
        )


def network(seeds: range) -> None:
    """One network. Every other neuron is a candidate for each recorded one."""
    model = prepare_model(load_recipe("wiring-network"), "auto")
    run, truth, found = model.run(np.array([0.5]), seeds[0]), [], []
    print(
        f"Mean rate: {run.trains.counts.mean() / 600:.1f} Hz; mean voltage: "
        f"{run.voltages_mv.mean(dtype=float):.1f} mV"
    )
    for voltage_mv, own in zip(run.voltages_mv, model.recorded, strict=True):
        result = detect(
            case := from_experiment(voltage_mv, DT_MS, run.trains, run.weights_ns[own], own),
            "default",
        )
        truth.append(np.sign(case.truth))
        found.append(
            [np.sign(result.score) * (x <= 0.05) for x in (result.p_value, result.q_value)]
        )
    print_header("Called at", "Excitatory found", "Inhibitory found", "Non-inputs called")
    signs = np.concatenate(truth)
    for name, calls in zip(
        ("p < 0.05", "a false-discovery rate of 5 %"), np.concatenate(found, axis=1), strict=True
    ):
        shares = (
            np.mean(calls[signs > 0] > 0),
            np.mean(calls[signs < 0] < 0),
            np.mean(calls[signs == 0] != 0),
        )
        print_row(name, *(f"{share:.1%}" for share in shares))


def main() -> None:
    tables = {table.__name__: table for table in (default, network, noise, methods)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    # Seeds below 100 served while the default was designed.
    parser.add_argument("--first-seed", type=int, default=100)
    options = parser.parse_args()
    for name in options.tables:
        tables[name](range(options.first_seed, options.first_seed + 5))
        print()


if __name__ == "__main__":
    main()
