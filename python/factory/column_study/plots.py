"""The figures of a column's report."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from factory.column_study.findings import FACTORS, SHOWN_BANDS, Findings, Split, evoked_mv
from factory.engines.circuit.interface import DT_MS
from factory.models.column import inputs
from factory.models.column.anatomy import HEIGHT_UM, IS_INHIBITORY, LAYER_EDGES_UM, LAYERS
from factory.models.column.electrodes import depths_um
from factory.models.column.response import EPOCH_MS, SHARE_BAND, epochs, shares
from factory.models.column.synapses import draw_synapses
from factory.signals import BAND_CENTRES_HZ
from factory.support.figures import BLUE, GREY, ORANGE, panels

_TIME_MS = np.arange(*(round(edge / DT_MS) for edge in EPOCH_MS)) * DT_MS
_TIME, _BANDS_HZ = "time from the onset (ms)", BAND_CENTRES_HZ[SHOWN_BANDS]
_SAMPLED_CELLS, _MOST_TRIALS = 300, 60


def plot_activity(found: Findings) -> Figure:
    figure, (synapses, drive, raster, rates) = panels(4, 4, (3.3, 4))
    column, recipe, census = found.column, found.column.recipe, found.column.census
    bins_um = np.arange(0, HEIGHT_UM, 30).tolist()
    thalamic_um = _thalamic_depths_um(found)
    synapses.hist(thalamic_um, bins_um, density=True, orientation="horizontal", color=BLUE)
    synapses.set(xlabel="thalamic synapses", xticks=[])
    rate_hz = inputs.thalamic_rate_hz(recipe, found.main_hz)
    drive.plot(_TIME_MS, epochs(recipe, rate_hz[None], EPOCH_MS)[0, 0], "black", label="thalamus")
    drive.axhline(recipe.stimulus.background_rate, color=GREY, label="background")
    drive.set(xlabel=_TIME, ylabel="rate of each input (Hz)")
    drive.legend(fontsize=8, frameon=False)

    onset_ms = inputs.onsets_ms(column.recipe)[-1]
    spikes = found.activity.firing.during(*(round((onset_ms + edge) / DT_MS) for edge in EPOCH_MS))
    colours = np.where(IS_INHIBITORY[census.kind[spikes.source]], "red", "black")
    time_ms, depth_um = spikes.step * DT_MS - onset_ms, census.place_um[spikes.source, 2]
    raster.scatter(time_ms, depth_um, min(4, 4000 / len(census)), colours, linewidths=0)
    raster.set(xlabel=_TIME, xlim=EPOCH_MS)
    for panel in (synapses, raster):
        panel.set(ylim=(HEIGHT_UM, 0), ylabel="depth (µm)")
        for edge_um in LAYER_EDGES_UM[1:-1]:
            panel.axhline(edge_um, color=GREY, linewidth=0.5)
    for name, own, colour in zip(LAYERS, found.layer_rates_hz, _colours(len(LAYERS)), strict=True):
        rates.plot(_TIME_MS, own, color=colour, linewidth=1, label=name)
    rates.set(xlabel=_TIME, ylabel="mean rate (Hz)")
    rates.legend(fontsize=8, frameon=False)
    return figure


def plot_response(found: Findings) -> Figure:
    figure, (wave, spectrogram, spectrum) = panels(3, 3, (4.4, 3.4))
    trials_uv = 1000 * evoked_mv(found.column, found.activity.potentials_mv["ecog"])[:, 0]
    mean, error = trials_uv.mean(axis=0), trials_uv.std(axis=0) / np.sqrt(len(trials_uv))
    wave.fill_between(_TIME_MS, mean - error, mean + error, color=BLUE, alpha=0.3, linewidth=0)
    wave.plot(_TIME_MS, mean, color=BLUE, linewidth=1)
    wave.set(xlabel=_TIME, ylabel="surface potential (µV)")
    main = found.responses[found.main_hz]
    image = spectrogram.pcolormesh(
        main.time_ms, _BANDS_HZ, main.z_scores.mean(axis=0)[SHOWN_BANDS], cmap="Greys"
    )
    figure.colorbar(image, ax=spectrogram, label="z-score")
    spectrogram.set(xlabel=_TIME, ylabel="frequency (Hz)", yscale="log", xlim=EPOCH_MS)
    for panel in (wave, spectrogram):
        for time_ms in (0, found.column.recipe.stimulus.length):
            panel.axvline(time_ms, color=GREY, linestyle="--", linewidth=0.7)
        panel.axvline(main.peak_ms, color=ORANGE, linestyle=":")
    spectra = main.spectra[:, SHOWN_BANDS]
    spectrum.plot(_BANDS_HZ, spectra[:_MOST_TRIALS].T, color=BLUE, alpha=0.2, linewidth=0.6)
    spectrum.plot(_BANDS_HZ, spectra.mean(axis=0), color=BLUE, linewidth=2)
    _frequency_axis(spectrum, "z-score at the peak")
    return figure


def plot_input_strength(found: Findings) -> Figure:
    figure, (spectra, peaks, joint) = panels(3, 3, (4.4, 3.4))
    colours, series = _colours(len(found.responses)), found.metrics["series"]
    for (rate, own), colour in zip(found.responses.items(), colours, strict=True):
        spectra.plot(
            _BANDS_HZ, own.spectra.mean(axis=0)[SHOWN_BANDS], color=colour, label=f"{rate:g} Hz"
        )
    _frequency_axis(spectra, "z-score at the peak")
    spectra.legend(fontsize=8, frameon=False, title="thalamus")
    for panel, key, name in (
        (peaks, "thalamic_rate_hz", "thalamic rate (Hz)"),
        (joint, "peak_z", "peak z-score"),
    ):
        panel.scatter([run[key] for run in series], [run["peak_hz"] for run in series], c=colours)
        panel.set(xlabel=name, ylabel="peak frequency (Hz)")
    return figure


def plot_split(split: Split) -> Figure:
    figure, (waves, spectra, bars, importance, *scatters) = panels(7, 4, (3.4, 3.6))
    colours, places = _colours(len(split.names)), -np.arange(len(split.names))
    gap_uv = float(f"{1000 * np.abs(split.evoked_mv).max():.1g}") or 1
    for place, wave_mv, spectrum, colour in zip(
        places, split.evoked_mv, split.spectra, colours, strict=True
    ):
        waves.plot(_TIME_MS, place + 1000 * wave_mv / gap_uv, color=colour, linewidth=1)
        spectra.plot(_BANDS_HZ, spectrum[SHOWN_BANDS], color=colour)
    waves.set(
        xlabel=_TIME, yticks=places, yticklabels=split.names, ylabel=f"{gap_uv:g} µV between lines"
    )
    spectra.axvline(BAND_CENTRES_HZ[SHARE_BAND], color=GREY, linestyle=":")
    _frequency_axis(spectra, "amplitude over the whole's baseline")
    bars.barh(places, 100 * shares(split.spectra), color=colours, tick_label=split.names)
    bars.set(xlabel="share at 94 Hz (%)")
    summary = split.summary()
    importance.bar(FACTORS, [100 * share for share in summary["importance"].values()], color=BLUE)
    importance.set(
        ylabel="share of the coefficients (%)", xlabel=f"R² = {summary['r_squared']:.2f}"
    )
    for panel, name, values in zip(scatters, FACTORS, split.factors.T, strict=True):
        panel.scatter(values, split.spectra[:, SHARE_BAND], c=colours)
        panel.set(xlabel="depth (µm)" if name == "depth" else name, ylabel="amplitude at 94 Hz")
        panel.locator_params(axis="x", nbins=4)
    return figure


def plot_segments(found: Findings) -> Figure:
    figure, (panel,) = panels(1, 1, (6, 3.5))
    lefts = np.cumsum(found.segments, axis=0) - found.segments
    for name, own, left, colour in zip(
        LAYERS, found.segments, lefts, _colours(len(LAYERS)), strict=True
    ):
        panel.barh(found.by_depth.names, own, left=left, color=colour, label=name)
    panel.invert_yaxis()
    panel.set(xlabel="segments")
    panel.legend(fontsize=8, frameon=False)
    return figure


def _thalamic_depths_um(found: Findings) -> np.ndarray:
    column, depths = found.column, []
    count = len(column.census)
    for cell in range(0, count, -(-count // _SAMPLED_CELLS)):
        blueprint = column.blueprint(cell)
        synapses = draw_synapses(column.recipe, column.census, cell, blueprint)
        thalamic = (synapses.source >= count) & (synapses.source < count + inputs.THALAMIC_TRAINS)
        (own_um,) = depths_um(column.census, range(cell, cell + 1), blueprint)
        depths.append(own_um[synapses.segment[thalamic]])
    return np.concatenate(depths)


def _frequency_axis(panel: Axes, quantity: str) -> None:
    panel.set(xscale="log", xlabel="frequency (Hz)", ylabel=quantity)


def _colours(count: int) -> np.ndarray:
    return colormaps["viridis_r"](np.linspace(0.1, 1, count))
