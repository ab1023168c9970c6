"""Metadata in MLCommons' Croissant 1.0, which dataset catalogues index."""

import json
import mimetypes
from pathlib import Path
from typing import Any
from urllib.parse import quote

from factory.dataset.index import Header
from factory.dataset.layout import CROISSANT_NAME, SPLITS, Shard

# The vocabulary that the specification fixes.
_TERMS = (
    "citeAs column equivalentProperty extract field fileObject fileProperty fileSet format "
    "includes isLiveDataset jsonPath key md5 parentField path recordSet references regex repeated "
    "replace samplingRate separator source subField transform"
)
_CONTEXT = {
    "@language": "en",
    "@vocab": "https://schema.org/",
    "sc": "https://schema.org/",
    "cr": "http://mlcommons.org/croissant/",
    "rai": "http://mlcommons.org/croissant/RAI/",
    "dct": "http://purl.org/dc/terms/",
    "conformsTo": "dct:conformsTo",
    "data": {"@id": "cr:data", "@type": "@json"},
    "examples": {"@id": "cr:examples", "@type": "@json"},
    "dataType": {"@id": "cr:dataType", "@type": "@vocab"},
} | {term: f"cr:{term}" for term in _TERMS.split()}
_DATA_TYPES = {str: "sc:Text", int: "sc:Integer", float: "sc:Float"}
_FORMATS = {".h5": "application/x-hdf5", ".md": "text/markdown", ".toml": "application/toml"}


def write_croissant(
    folder: Path, header: Header, shards: list[Shard], sums: dict[str, str]
) -> Path:
    """Write the metadata. Croissant cannot address HDF5 arrays, so records describe them."""
    assert header.release
    facts, design = header.release, header.design
    tables: dict[str, list[dict[str, Any]]] = {
        "shards": [
            {
                "path": shard.name,
                "split": SPLITS[header.split_at(shard.start)],
                "first_row": shard.start,
                "rows": shard.stop - shard.start,
            }
            for shard in shards
        ],
        "parameters": [
            {
                "name": p.name, "units": p.units, "low": float(p.low), "high": float(p.high),
                "prior": p.prior,
            }
            for p in design.parameters
        ],
        "signals": [
            {
                "name": s.name, "units": s.units, "channels": len(s.channels), "samples": s.samples,
                "dt_ms": float(s.dt_ms), "t0_ms": float(s.t0_ms), "scale": s.scale,
            }
            for s in design.signals
        ],
    }  # fmt: skip
    metadata = {
        "@context": _CONTEXT,
        "@type": "sc:Dataset",
        "conformsTo": "http://mlcommons.org/croissant/1.0",
        "name": facts["name"],
        "description": f"{header.rows:,} simulations, each with its parameters and signals. "
        + header.recipe["description"],
        "datePublished": facts["date"],
        "version": "1.0.0",
        # Croissant requires these three.
        "creator": {"@type": "sc:Organization", "name": facts.get("creator") or "Not stated"},
        "license": facts["licence"] or "None is stated, so all rights are reserved",
        "url": facts["url"] or "./",
        **({"citeAs": facts["citation"]} if facts["citation"] else {}),
        "distribution": [_file(folder, name, checksum) for name, checksum in sums.items()],
        "recordSet": [_record_set(name, records) for name, records in tables.items()],
    }
    path = folder / CROISSANT_NAME
    path.write_text(json.dumps(metadata, indent=1))
    return path


def _file(folder: Path, name: str, checksum: str) -> dict[str, str]:
    kind = _FORMATS.get(Path(name).suffix) or mimetypes.guess_type(name)[0]
    return {
        "@type": "cr:FileObject",
        "@id": quote(name),
        "name": quote(name),
        "contentUrl": quote(name),
        "contentSize": f"{(folder / name).stat().st_size} B",
        "encodingFormat": kind or "application/octet-stream",
        "sha256": checksum,
    }


def _record_set(name: str, records: list[dict[str, Any]]) -> dict[str, Any]:
    fields = [
        {
            "@type": "cr:Field",
            "@id": f"{name}/{key}",
            "name": key,
            "dataType": _DATA_TYPES[type(value)],
        }
        for key, value in records[0].items()
    ]
    data = [{f"{name}/{key}": value for key, value in record.items()} for record in records]
    return {"@type": "cr:RecordSet", "@id": name, "name": name, "field": fields, "data": data}
