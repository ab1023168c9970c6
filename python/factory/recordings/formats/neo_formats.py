"""AxoGraph, WinWCP, WinEDR and Spike2 files, through Neo's readers of raw data."""

import logging
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from factory.recordings.formats.multichannel import Channel, from_channels
from factory.recordings.recording import Hints, Recording
from factory.support.global_settings import without_warnings

NEO_READERS = {
    ".axgd": "AxographRawIO",
    ".axgx": "AxographRawIO",
    ".edr": "WinEdrRawIO",
    ".smr": "Spike2RawIO",
    ".wcp": "WinWcpRawIO",
}


def read_with_neo(path: Path, hints: Hints) -> Recording:
    import neo.rawio

    reader = getattr(neo.rawio, NEO_READERS[path.suffix.lower()])(filename=str(path))
    reader.logger.setLevel(logging.ERROR)
    with without_warnings():
        reader.parse_header()
        channels = [
            _channel(reader, number) for number in range(len(reader.header["signal_channels"]))
        ]
    recording = from_channels(path, _with_columns_as_sweeps(channels), hints)
    return replace(recording, recorded_at=reader.raw_annotations["blocks"][0].get("rec_datetime"))


def _channel(reader: Any, number: int) -> Channel:
    """Neo keeps channels of like units and rate in a stream, and counts them within that."""
    rows = reader.header["signal_channels"]
    row = rows[number]
    stream = list(reader.header["signal_streams"]["id"]).index(row["stream_id"])
    place = np.count_nonzero(rows["stream_id"][:number] == row["stream_id"])
    traces = []
    for segment in range(reader.segment_count(0)):
        which = {"stream_index": stream, "channel_indexes": [place]}
        raw = reader.get_analogsignal_chunk(0, segment, **which)
        traces.append(reader.rescale_signal_raw_to_float(raw, "float64", **which)[:, 0])
    dt_ms = float(f"{1000 / row['sampling_rate']:.7g}")
    return Channel(str(row["name"]), str(row["units"]), dt_ms, traces)


def _with_columns_as_sweeps(channels: list[Channel]) -> list[Channel]:
    """Where Neo finds no episodes in an AxoGraph file, each sweep has channels of its own.

    They are named as those of the first sweep are, or not at all.
    """
    if any(len(channel.traces) != 1 for channel in channels):
        return channels
    joined: dict[tuple[str, str, float], Channel] = {}
    titled = list(takewhile(lambda channel: channel.name or channel.units, channels))
    for place, channel in enumerate(channels):
        is_untitled = titled and not (channel.name or channel.units)
        model = titled[place % len(titled)] if is_untitled else channel
        key = (model.name, model.units, model.dt_ms)
        joined.setdefault(key, replace(model, traces=[])).traces.extend(channel.traces)
    return list(joined.values())
