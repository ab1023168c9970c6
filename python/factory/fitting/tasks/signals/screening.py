"""The comparison of a recording's repeats with each other, before they are averaged."""

import numpy as np
from scipy.spatial.distance import pdist, squareform

from factory.fitting.disagreement import Disagreement, are_few, outvoted
from factory.fitting.tasks.signals.objective import ChannelTerm, SignalMisfit, Signals
from factory.models.interface import Signal
from factory.recordings.cleaning.hum import robust_spread

_MOST_SHARE = 0.35  # of a channel's variation, by which two repeats may differ beyond their noise
_WHITE_MARGIN, _SCATTER_MARGIN = 1.3, 3.0


def screen_runs(
    signals: tuple[Signal, ...], recorded: Signals, simulated: list[Signals]
) -> tuple[Signals, Disagreement | None]:
    """Return the repeats that may be averaged, and the reason if any disagree.

    Args:
        signals: The model's signals.
        recorded: The repeats. Signals with equally many are taken to be of the same trials.
        simulated: For each of some candidates, runs that differ by their seeds alone.
    """
    kept, found = dict(recorded), None
    for count in sorted({len(runs) for runs in recorded.values()} - {1}):
        trials = {name: runs for name, runs in recorded.items() if len(runs) == count}
        # The first repeat sets the scale, which would otherwise grow with the disagreement.
        terms = SignalMisfit(signals, {name: runs[:1] for name, runs in trials.items()}).terms
        excess = np.array([_excess(term, trials, simulated) for term in terms])
        strays = outvoted(excess.max(axis=0) > 1)
        if not strays.any():
            continue
        is_divided = not are_few(strays.sum(), count)
        set_aside = np.arange(count) > 0 if is_divided else strays
        kept |= {name: runs[~set_aside] for name, runs in trials.items()}
        if not (found and found.is_divided):
            worst, one, other = map(int, np.unravel_index(excess.argmax(), excess.shape))
            names = [f"repeat {number + 1}" for number in np.flatnonzero(set_aside)]
            found = Disagreement(_evidence(terms[worst], trials, one, other), names, is_divided)
    return kept, found


def _distances(features: np.ndarray) -> np.ndarray:
    """Return (runs, runs): the RMS difference of each pair."""
    return squareform(pdist(features)) / np.sqrt(features.shape[1])


def _excess(term: ChannelTerm, recorded: Signals, simulated: list[Signals]) -> np.ndarray:
    """Return (runs, runs): each pair's difference in one channel, over what is allowed.

    Noise is allowed for by the largest of three estimates: the recording's white noise, the
    scatter of the model's own runs, and that between the repeats that are most alike.
    """
    features = term.features(recorded)
    distances, white = _distances(features), 0.0
    if not term.by_spectrum and features.shape[1] > 2:
        white = robust_spread(np.diff(features - np.roll(features, 1, axis=0)).ravel()) / np.sqrt(2)
    scatters = [np.sqrt(2 * term.features(runs).var(axis=0, ddof=1).mean()) for runs in simulated]
    if len(features) > 2:
        scatters.append(np.median(np.sort(distances, axis=1)[:, 1]))
    noise = np.nanmax([_WHITE_MARGIN * white, *(_SCATTER_MARGIN * each for each in scatters)])
    return distances / np.hypot(_MOST_SHARE, noise)


def _evidence(term: ChannelTerm, recorded: Signals, one: int, other: int) -> str:
    size, units = term.scale
    distance = _distances(term.features(recorded))[one, other]
    return (
        f"channel {term.signal.channels[term.channel]} of {term.signal.name} differs by "
        f"{size * distance:.3g} {units} RMS between repeats {one + 1} and {other + 1}"
    )
