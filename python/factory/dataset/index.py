"""`dataset.h5`: the description of a dataset, and virtual arrays over its shards."""

import hashlib
import io
import json
import platform
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from itertools import accumulate
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from factory.dataset.layout import (
    FORMAT_VERSION,
    INDEX_NAME,
    MOST_SHARDS,
    SPLITS,
    Column,
    Shard,
    columns_of,
    needed,
    open_file,
)
from factory.models.interface import Array, Constant, Design, Parameter, Signal
from factory.recipe.stored import upgrade_recipe
from factory.support.errors import FactoryError
from factory.support.files import replacing

# HDF5 leaves this much at the start of the file alone. It holds the checksum of the rest.
_USER_BLOCK_BYTES = 512
_SIGNATURE = b"neuro-factory dataset; SHA-256 from byte 512 on: "
_TOO_MANY = (
    "There are too many shards for HDF5 to read. They are merged when the job finishes; until "
    "then, read them with factory.Dataset."
)


@dataclass
class Header:
    rows: int
    seed: int
    engine: str
    recipe: dict[str, Any]
    identity: str  # JSON of all that decides the rows; every shard repeats it
    design: Design
    constants: dict[str, Constant]
    versions: dict[str, str]
    audit: dict[str, Any] = field(default_factory=dict)
    release: dict[str, Any] | None = None  # what `factory release` adds

    @property
    def columns(self) -> dict[str, Column]:
        """The arrays of each row. A release is shuffled, so it also keeps each row's index."""
        shuffled = {"index": Column(np.dtype("<i8"), (), -1)} if self.release else {}
        return columns_of(self.design) | shuffled

    def split_at(self, row: int) -> int:
        """Return the number of the split that holds a release's row. Other datasets give 0."""
        counts = [self.release["splits"][name] for name in SPLITS] if self.release else []
        return sum(row >= end for end in accumulate(counts))


def current_versions() -> dict[str, str]:
    names = "neuro-factory", "neuron", "numpy", "scipy", "h5py"
    return {name: version(name) for name in names} | {"machine": platform.machine()}


def write_index(folder: Path, header: Header, shards: list[Shard], first: bool = False) -> None:
    """Write the index. With `first`, raise FileExistsError if another job has written one."""
    image, shards = io.BytesIO(), needed([shard for shard in shards if shard.stop <= header.rows])
    with h5py.File(image, "w", userblock_size=_USER_BLOCK_BYTES) as file:
        if len(shards) <= MOST_SHARDS:  # with more, a read must fail and not give zeros
            for name, column in header.columns.items():
                _add_virtual(file, name, column, header.rows, shards)
            _label_arrays(file, header.design)
        else:
            file.attrs["arrays_left_out"] = _TOO_MANY
        file["shards"] = np.array([shard.name for shard in shards], "S")
        _describe(file, header)
    checksum = hashlib.sha256(image.getbuffer()[_USER_BLOCK_BYTES:]).hexdigest()
    image.seek(0)
    image.write(_SIGNATURE + checksum.encode())
    with replacing(folder / INDEX_NAME, only_new=first) as path:
        path.write_bytes(image.getbuffer())


def _add_virtual(
    file: h5py.File, name: str, column: Column, rows: int, shards: list[Shard]
) -> None:
    layout, covered = h5py.VirtualLayout((rows, *column.shape), column.dtype), 0
    for shard in shards:
        source = h5py.VirtualSource(shard.name, name, (shard.stop - shard.start, *column.shape))
        skipped = max(covered - shard.start, 0)
        layout[shard.start + skipped : shard.stop] = source[skipped:] if skipped else source
        covered = shard.stop
    file.create_virtual_dataset(name, layout, fillvalue=column.fill)


def _describe(file: h5py.File, header: Header) -> None:
    design = header.design
    file.attrs.update(
        format_version=FORMAT_VERSION,
        rows=header.rows,
        seed=header.seed,
        engine=header.engine,
        identity=header.identity,
        recipe=json.dumps(header.recipe),
        versions=json.dumps(header.versions),
        input_hashes=json.dumps(design.hashes),
        audit=json.dumps(header.audit),
        notes=json.dumps(design.notes),
        design=json.dumps(asdict(design)),
    )
    if header.release:
        file.attrs["release"] = json.dumps(header.release)
    for name, constant in header.constants.items():
        stored = file.create_dataset(f"constants/{name}", data=constant.values, compression="gzip")
        stored.attrs.update(constant.attributes)


def _label_arrays(file: h5py.File, design: Design) -> None:
    for key in ("name", "units", "low", "high", "base", "prior"):
        values = [getattr(parameter, key) for parameter in design.parameters]
        file["parameters"].attrs["names" if key == "name" else key] = values
    for signal in design.signals:
        keys = "units", "dt_ms", "t0_ms", "scale", "channels"
        file["signals"][signal.name].attrs.update({key: getattr(signal, key) for key in keys})
    for array in design.arrays:
        file["arrays"][array.name].attrs["units"] = array.units
    file["split"].attrs["names"] = SPLITS
    file[design.variant_column].attrs["names"] = design.variants


def is_our_index(path: Path) -> bool:
    with path.open("rb") as raw:
        return raw.read(len(_SIGNATURE)) == _SIGNATURE


def index_is_intact(path: Path) -> bool:
    with path.open("rb") as raw:
        stated = raw.read(_USER_BLOCK_BYTES).rstrip(b"\0")
        return stated == _SIGNATURE + hashlib.file_digest(raw, "sha256").hexdigest().encode()


def read_index(folder: Path) -> tuple[Header, list[Shard]]:
    """Return the header, and the shards that the index lists."""
    path = folder / INDEX_NAME
    if not path.is_file():
        raise FactoryError(f"{folder} is not a dataset: it has no {INDEX_NAME}.")
    try:
        with open_file(path) as file:
            check_version(file, path)
            attributes = file.attrs
            header = Header(
                rows=int(attributes["rows"]),
                seed=int(attributes["seed"]),
                engine=attributes["engine"],
                recipe=upgrade_recipe(json.loads(attributes["recipe"])),
                identity=attributes["identity"],
                design=_design_from_json(json.loads(attributes["design"])),
                constants={
                    name: Constant(stored[()], dict(stored.attrs))
                    for name, stored in file.get("constants", {}).items()
                },
                versions=json.loads(attributes["versions"]),
                audit=json.loads(attributes["audit"]),
                release=json.loads(attributes.get("release", "null")),
            )
            shards = [Shard.parse(name.decode()) for name in file["shards"][()]]
    except (OSError, KeyError, ValueError, TypeError, RuntimeError):
        raise FactoryError(damaged_index(path)) from None
    return header, [shard for shard in shards if shard]


def damaged_index(path: Path) -> str:
    return (
        f"{path} is damaged, or was not made by neuro-factory. "
        "The command that generated a dataset rebuilds it from the shards."
    )


def check_version(file: h5py.File, path: Path) -> None:
    if (stored := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise FactoryError(
            f"{path} has format version {stored}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade neuro-factory."
        )


def signal_from_json(stored: dict[str, Any]) -> Signal:
    """Read a stored signal. One that states no kind has it from its other keys."""
    keys = dict(stored)
    is_ongoing, onsets_ms = keys.pop("stationary", False), tuple(keys.get("onsets_ms", ()))
    if onsets_ms or is_ongoing:
        keys.setdefault("kind", "evoked" if onsets_ms else "ongoing")
    keys.setdefault("kind", "spiking" if keys["name"] == "voltage" else "trace")
    keys.update(channels=tuple(keys["channels"]), onsets_ms=onsets_ms)
    return Signal(**keys)


def _design_from_json(keys: dict[str, Any]) -> Design:
    return replace(
        Design(**keys),
        parameters=tuple(Parameter(**item) for item in keys["parameters"]),
        signals=tuple(map(signal_from_json, keys["signals"])),
        variants=tuple(keys["variants"]),
        absent=tuple(map(tuple, keys["absent"])),
        notes=tuple(keys["notes"]),
        arrays=tuple(Array(**a | {"shape": tuple(a["shape"])}) for a in keys.get("arrays", ())),
        outcomes=tuple(Parameter(**item) for item in keys.get("outcomes", ())),
        unreported=tuple(keys.get("unreported", ())),
        own_ranges=tuple(tuple(map(tuple, own)) for own in keys.get("own_ranges", ())),
    )
