"""How close the best model comes to each recorded channel, and the verdict on that."""

import numpy as np

from factory.fitting.stored import ChannelScore, Verdict
from factory.fitting.tasks.signals.objective import ChannelTerm

_GOOD_SHARE, _ROUGH_SHARE = 0.99, 0.75  # of the recording's variance, explained
_NOISE_MARGIN = 1.5  # an error within this factor of the noise is noise
_VERDICTS = {
    "good": "Good fit: the model follows the recording, closely or as far as the noise allows.",
    "rough": "Rough fit: the model has the recording's outline, but misses more than noise.",
    "bad": "Bad fit: the model does not follow the recording. Do not use its parameters.",
}


def score_channel(
    term: ChannelTerm, target: np.ndarray, runs: np.ndarray, repeats: int
) -> ChannelScore:
    """Compare the recording's features with those of fresh runs of the best model."""
    errors = runs.mean(axis=0) - target
    rms = float(np.sqrt(np.mean(errors**2)))
    noise = np.sqrt(runs.var(axis=0).mean() * (1 / repeats + 1 / len(runs)))
    explained = 1 - rms**2  # a trace's features have a variance of 1
    if not term.by_spectrum and len(errors) > 1 and explained > 0.5:
        # The recording's own noise, taken as white. Only where the model has the most of it, or a
        # fast signal that it misses would pass for noise.
        noise = max(noise, np.sqrt(np.mean(np.diff(errors) ** 2) / 2))
    if explained >= _GOOD_SHARE or rms <= _NOISE_MARGIN * noise:
        grade = "good"
    else:
        grade = "rough" if explained >= _ROUGH_SHARE else "bad"
    size, units = term.scale
    return {
        "signal": term.signal.name,
        "channel": term.signal.channels[term.channel],
        "units": units,
        "rms": float(rms * size),
        "noise": float(noise * size),
        "grade": grade,
    }


def verdict_on(channels: list[ChannelScore], unmeasured: list[str]) -> Verdict:
    worst = max(channels, key=lambda channel: list(_VERDICTS).index(channel["grade"]))
    reasons = []
    if worst["grade"] != "good":
        reasons.append(
            f"Channel {worst['channel']} of {worst['signal']} is off by {worst['rms']:.3g} "
            f"{worst['units']} RMS. Check the recording's units and times, widen the priors, or "
            "search for longer."
        )
    if unmeasured:
        reasons.append(
            f"Do not use the best value of {', '.join(unmeasured)}: near it the model fails, or "
            "changes mostly in its noise, which least squares draws towards none. A trained "
            "network can read such a parameter."
        )
    return {"grade": worst["grade"], "text": _VERDICTS[worst["grade"]], "reasons": reasons}
