"""AxoGraph, WinWCP, WinEDR and Spike2 files, through Neo's readers of raw data."""

import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from factory.recordings.multichannel import Channel, from_channels
from factory.recordings.recording import Hints, Recording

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
    with warnings.catch_warnings(action="ignore"):
        reader.parse_header()
        channels = [
            _channel(reader, stream, place, row)
            for stream, stream_id in enumerate(reader.header["signal_streams"]["id"])
            for place, row in enumerate(_in_stream(reader, stream_id))
        ]
    # Neo groups the channels by their units and rates; users count them as the file does.
    order = [str(name) for name in reader.header["signal_channels"]["name"]]
    channels.sort(key=lambda channel: order.index(channel.name))
    recording = from_channels(path, _with_columns_as_sweeps(channels), hints)
    return replace(recording, recorded_at=reader.raw_annotations["blocks"][0].get("rec_datetime"))


def _in_stream(reader: Any, stream_id: str) -> np.ndarray:
    rows = reader.header["signal_channels"]
    return rows[rows["stream_id"] == stream_id]


def _channel(reader: Any, stream: int, place: int, row: np.void) -> Channel:
    traces = []
    for segment in range(reader.segment_count(0)):
        which = {"stream_index": stream, "channel_indexes": [place]}
        raw = reader.get_analogsignal_chunk(0, segment, **which)
        traces.append(reader.rescale_signal_raw_to_float(raw, "float64", **which)[:, 0])
    dt_ms = float(f"{1000 / row['sampling_rate']:.7g}")
    return Channel(str(row["name"]), str(row["units"]), dt_ms, traces)


def _with_columns_as_sweeps(channels: list[Channel]) -> list[Channel]:
    """Where Neo finds no episodes in an AxoGraph file, each sweep is a channel of the same name."""
    if any(len(channel.traces) != 1 for channel in channels):
        return channels
    joined: dict[tuple[str, str, float], Channel] = {}
    for channel in channels:
        key = (channel.name, channel.units, channel.dt_ms)
        joined.setdefault(key, replace(channel, traces=[])).traces.extend(channel.traces)
    return list(joined.values())
