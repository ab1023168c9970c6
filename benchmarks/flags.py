"""A default `hh-7` run on clean traces, on recordings, and on cells that differ from its model."""

from pathlib import Path

import factory
import numpy as np
from common import ROOT, parser, print_header, print_row
from factory.learn.diagnostics.flags import REASONS
from scipy.interpolate import CubicSpline
from scipy.signal import bessel, lfilter, sosfilt

_SEED = 1  # the run's dataset has 0
_DT_MS = 0.02


def soma_scaled(factor: float, *names: str) -> dict:
    fixed = {"mode": "scale", "low": factor, "high": factor, "base": factor}
    return {f"parameters.{name}": {"targets": f"soma.{name}"} | fixed for name in names}


def simulate(folder: Path, rows: int, overrides: dict, accepted: bool = True) -> tuple:
    """Voltages and the true values of the run's parameters."""
    data = factory.generate_dataset("hh-7", rows, folder, overrides=overrides, seed=_SEED, audit=0)
    wanted = factory.Status.ACCEPTED if accepted else factory.Status.REJECTED
    chosen = np.flatnonzero(data.status() == wanted)
    return data.signal("voltage", chosen), data.parameters(chosen)[:, :7]


def noises(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """With a deviation of 1. The training does not have the second's cut-off."""
    white = np.random.default_rng(_SEED).standard_normal((*shape[:2], 2 * shape[2]))
    colours = {
        "White noise": white,
        "Noise below 3 kHz": sosfilt(bessel(4, 3, norm="mag", output="sos", fs=1 / _DT_MS), white),
        "Slow noise (10 ms)": lfilter([1], [1, -np.exp(-_DT_MS / 10)], white),
    }
    return {name: x[:, :, shape[2] :] / x[:, :, shape[2] :].std() for name, x in colours.items()}


def conditions(folder: Path, rows: int) -> dict[str, tuple]:
    plain_mv, true = simulate(folder / "plain", 4 * rows, {})
    cases = {"Clean": (plain_mv, true)}
    colours = noises(plain_mv[:rows].shape)
    for name, noise in colours.items():
        for size_mv in (0.05, 0.2, 0.5, 1) if name == "White noise" else (0.2, 1):
            cases[f"{name}, {size_mv:g} mV"] = plain_mv[:rows] + size_mv * noise, true[:rows]

    def with_noise(voltage_mv: np.ndarray, values: np.ndarray) -> tuple:
        return voltage_mv + 0.2 * colours["White noise"][: len(values)], values

    rig_mv, values = simulate(folder / "rig", rows, {"electrode": {"bridge": 1.5, "tau": 0.03}})
    drift_mv = np.linspace(1, 2, rig_mv.shape[2])
    cases["An electrode, a drift and 0.2 mV"] = with_noise(rig_mv + drift_mv, values)
    for rate_khz, cutoff_khz in ((10, 2), (10, 4), (25, 10)):
        sections = bessel(4, cutoff_khz, norm="mag", output="sos", fs=1 / _DT_MS)
        noisy_mv, values = with_noise(plain_mv[:rows], true[:rows])
        filtered_mv = noisy_mv[:, :, :1] + sosfilt(sections, noisy_mv - noisy_mv[:, :, :1])
        samples, stride = np.arange(filtered_mv.shape[2]), round(1 / _DT_MS / rate_khz)
        spline = CubicSpline(samples[::stride], filtered_mv[:, :, ::stride], axis=2)
        cases[f"0.2 mV, filtered at {cutoff_khz} and sampled at {rate_khz} kHz"] = (
            spline(samples.clip(max=samples[::stride][-1])),
            values,
        )
    cases["Rejected by the recipe"] = simulate(folder / "plain", 4 * rows, {}, accepted=False)
    for name, key, overrides in (
        ("Soma: 5 % more area", "little-area", soma_scaled(1.05, "L")),
        ("Soma: 20 % more area", "area", soma_scaled(1.2, "L")),
        ("1 °C cooler", "little-cooler", {"cell.celsius": 36}),
        ("3 °C cooler", "cooler", {"cell.celsius": 34}),
    ):
        cases[name] = simulate(folder / key, rows, overrides)
        cases[f"{name}, with 0.2 mV"] = with_noise(*cases[name])
    return cases


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--folder", type=Path, default=ROOT / ".cache/flags")
    options.add_argument("--rows", type=int, default=400, help="for each condition")
    options.add_argument("--training-rows", type=int, default=20_000)
    given = options.parse_args()
    factory.generate_dataset("hh-7", given.training_rows, given.folder / "data", audit=0)
    run = factory.load_run(factory.train(given.folder / "data", given.folder / "run"))
    ranges = np.array([prior.high - prior.low for prior in run.priors])

    print_header(
        "Traces", "Rows", "Intervals that miss", "Their median width", "Flagged", *REASONS,
        "RMS errors in %",
    )  # fmt: skip
    for name, (voltage_mv, values) in conditions(given.folder, given.rows).items():
        found = run.predict(voltage_mv)
        misses = (values < found.low) | (values > found.high)
        shares = [misses, np.median((found.high - found.low) / ranges), found.unlike_training]
        shares += [[reason in own for own in found.reasons] for reason in REASONS]
        errors = 200 * np.sqrt(np.mean(((found.estimate - values) / ranges) ** 2, axis=0))
        texts = [f"{np.mean(share):.1%}" for share in shares]
        print_row(name, len(values), *texts, ", ".join(f"{error:.2f}" for error in errors))


if __name__ == "__main__":
    main()
