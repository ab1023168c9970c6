"""Our joint posterior beside sbi's neural posterior estimation, on the same rows of `hh-7`.

It needs the extra `sbi`. Each trains on one thread, in a process of its own.
"""

import json
import os
import sys
from pathlib import Path

import factory
import numpy as np
from common import ROOT, cpu_seconds, parser, print_header, print_row

_TEST_ROWS = 300  # sbi's density costs a rejection sampling for each


def rows_of(data: factory.Dataset, *splits: str) -> tuple[np.ndarray, np.ndarray]:
    rows = np.sort(np.concatenate([data.accepted(split) for split in splits]))
    return data.parameters(rows), data.signal("voltage", rows)


def run_sbi(folder: Path, epochs: int) -> None:
    """A spline flow on a CNN, as its guide to embedding networks has it, with wider pooling."""
    import torch
    from sbi.inference import NPE
    from sbi.neural_nets import posterior_nn
    from sbi.neural_nets.embedding_nets import CNNEmbedding
    from sbi.utils import BoxUniform

    torch.manual_seed(0)
    torch.set_num_threads(1)
    os.chdir(folder)  # for its logs
    data = factory.Dataset("data")
    values, voltage_mv = (torch.tensor(x).float() for x in rows_of(data, "train", "validation"))
    prior = BoxUniform(*torch.tensor([(p.low, p.high) for p in data.priors]).float().T)
    embedding = CNNEmbedding(
        (voltage_mv.shape[2],), out_channels_per_layer=[8, 16, 32], num_conv_layers=3,
        num_linear_units=128, output_dim=32, pool_kernel_size=4,
    )  # fmt: skip
    network = posterior_nn("nsf", embedding_net=embedding, z_score_x="structured")
    inference = NPE(prior, network, show_progress_bars=False)
    inference.append_simulations(values, voltage_mv[:, 0])
    inference.train(training_batch_size=128, learning_rate=1e-3, max_num_epochs=epochs - 1)
    seconds, posterior = sum(os.times()[:2]), inference.build_posterior()
    true, traces = (torch.tensor(x[:_TEST_ROWS]).float() for x in rows_of(data, "test"))
    leakage = {"num_rejection_samples": 200}
    found = [
        float(posterior.log_prob(own[None], trace, leakage_correction_params=leakage))
        for own, trace in zip(true, traces, strict=True)
    ]
    Path("sbi.json").write_text(json.dumps([seconds, found]))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--folder", type=Path, default=ROOT / ".cache/posterior")
    options.add_argument("--sbi-epochs", type=int, default=20)
    options.add_argument("--only-sbi", action="store_true")
    given = options.parse_args()
    folder = given.folder.resolve()
    if given.only_sbi:
        return run_sbi(folder, given.sbi_epochs)
    data = factory.generate_dataset("hh-7", 20_000, folder / "data", audit=0)
    os.environ.update(TF_NUM_INTRAOP_THREADS="1", TF_NUM_INTEROP_THREADS="1", OMP_NUM_THREADS="1")
    if not (ledger := folder / "ours.json").exists():
        train = [
            sys.executable,
            "-m",
            "factory",
            "train",
            "--for-simulations",
            str(data.folder),
            f"--output={folder}/run",
        ]
        ledger.write_text(json.dumps(cpu_seconds([*train, "--network=posterior", "--epochs=30"])))
    if not (folder / "sbi.json").exists():
        cpu_seconds([sys.executable, *sys.argv, "--only-sbi"])

    true, voltage_mv = (x[:_TEST_ROWS] for x in rows_of(data, "test"))
    ours = factory.load_run(folder / "run").log_prob(voltage_mv, true)
    results = {"Ours": (json.loads(ledger.read_text()), ours)}
    results["sbi"] = json.loads((folder / "sbi.json").read_text())
    of_the_prior = -sum(np.log(prior.high - prior.low) for prior in data.priors)
    print_header("", "CPU minutes", "Nats over the prior: mean", "median", "worst")
    for name, (seconds, found) in results.items():
        gains = [measure(found) - of_the_prior for measure in (np.mean, np.median, np.min)]
        print_row(name, f"{seconds / 60:.1f}", *(f"{gain:.1f}" for gain in gains))
    print(factory.evaluate(folder / "run", resimulate=False)["verdict"])


if __name__ == "__main__":
    main()
