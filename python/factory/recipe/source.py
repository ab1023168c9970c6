"""A recipe's raw keys, from a TOML file, a preset or a fit, with overrides applied."""

import filecmp
import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from factory.support.arguments import as_path, mapping, plain, refusal
from factory.support.errors import FactoryError, suggest
from factory.support.files import read_text

RecipeSource = str | os.PathLike[str] | Mapping[str, Any]

# A fit's folder is a recipe too.
FIT_FILE, FIT_RECIPE_FILE, FIT_FORMAT_VERSION = "fit.json", "recipe.toml", 1

_PRESETS = Path(__file__).parent / "presets"


class Override(str):
    """Text from an override. As a path it starts at the working folder, not at the recipe's."""


def preset_names() -> list[str]:
    return sorted(
        (path.stem for path in _PRESETS.glob("*.toml")), key=lambda name: name.replace("10", "z")
    )


def preset_path(name: str) -> Path:
    if name not in preset_names():
        raise FactoryError(
            f"'{name}' is neither a recipe file nor a preset. {suggest(name, preset_names())}"
        )
    return _PRESETS / f"{name}.toml"


def is_a_fit(source: RecipeSource) -> bool:
    """Tell a fit's folder from an Allen Institute model, which has a fit.json too."""
    if isinstance(source, Mapping) or not (path := Path(source, FIT_FILE)).is_file():
        return False
    return b'"format_version"' in path.read_bytes()


def read_fit_file(folder: Path) -> dict[str, Any]:
    path = folder / FIT_FILE
    if not path.is_file():
        raise FactoryError(
            f"{folder} is a folder, but no finished fit: it has no {FIT_FILE}. If a fit was "
            "stopped there, run its command again."
        )
    try:
        keys = json.loads(read_text(path))
        if "format_version" not in keys:
            raise FactoryError(
                f"{path} was not made by `factory fit`, or is damaged. If it is a cell model, "
                f"`factory recipes --from {folder}` writes a recipe for it."
            )
        if keys["format_version"] > FIT_FORMAT_VERSION:
            raise FactoryError(f"{folder} was made by a later release. Upgrade neuro-factory.")
    except (ValueError, KeyError, TypeError) as error:
        raise FactoryError(f"{path} is damaged ({error}). Restore it, or fit again.") from None
    return keys


def _recipe_file(source: str | os.PathLike[str]) -> Path:
    path = as_path(source, "recipe")
    if path.is_file():
        return path
    # A dataset's folder is often named after its preset.
    if is_a_fit(path) or (path.is_dir() and str(source) not in preset_names()):
        read_fit_file(path)
        return path / FIT_RECIPE_FILE
    return preset_path(str(source))


def read_keys(
    source: RecipeSource, overrides: Mapping[str, Any] | None
) -> tuple[dict[str, Any], Path]:
    """Return the keys of a recipe, and the folder that its paths start at."""
    overrides = mapping(overrides, "overrides")
    if isinstance(source, Mapping):
        keys, folder = _marked(mapping(source, "recipe")), Path()
    elif not isinstance(source, str | os.PathLike):
        raise refusal(source, "recipe", "a preset's name, a path, or a dict of recipe keys")
    else:
        path = _recipe_file(source)
        try:
            keys, folder = tomllib.loads(read_text(path)), path.parent
        except tomllib.TOMLDecodeError as error:
            raise FactoryError(
                f"{path} is not valid TOML: {error}. `factory recipes hh-7` prints an example."
            ) from None
        if is_a_fit(folder) and isinstance(keys.get("stimulus"), dict):
            keys["stimulus"].setdefault("offset", 0.0)  # its file has the holding level, even 0 mV
    # A new stimulus sheds the old one's keys and duration, so it goes before those are set.
    for key in sorted(overrides, key=lambda key: (not _changes_kind(key), key == "duration")):
        _override(keys, key, _marked(overrides[key]), folder)
    return keys, folder


def parse_assignments(assignments: list[str], flag: str) -> dict[str, Any]:
    """Read KEY=VALUE texts. A value is TOML where it can be, and otherwise text."""
    parsed = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not (key.strip() and equals):
            raise FactoryError(f"{flag} {assignment}: write it as NAME=VALUE.")
        parsed[key.strip()] = _parse_value(value.strip())
    return parsed


def _parse_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if text.startswith("[") and text.endswith("]"):  # the shell has eaten the quotes
            return [_parse_value(item.strip()) for item in text[1:-1].split(",")]
        return text


def _marked(value: Any) -> Any:
    value = plain(value)
    if isinstance(value, str | os.PathLike):
        return Override(os.fspath(value))
    if isinstance(value, list | tuple | range):
        return [_marked(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _marked(item) for key, item in value.items()}
    return value


def _changes_kind(key: str) -> bool:
    return key.startswith("stimulus.") and key.endswith((".file", ".kind"))


def _override(keys: dict[str, Any], key: str, value: Any, folder: Path) -> None:
    parts = key.split(".")
    holder: Any = keys
    for depth, part in enumerate(parts):
        above = ".".join(parts[:depth])
        slot: str | int = part
        if isinstance(holder, list):
            if not (part.isdecimal() and int(part) < len(holder)):
                raise FactoryError(
                    f"Cannot set {key}: {above} is a list of {len(holder)}. "
                    f"Count its items from 0, as in {above}.0"
                )
            slot = int(part)
        elif not isinstance(holder, dict):
            raise FactoryError(f"Cannot set {key}: {above} is a value, not a table of keys.")
        if depth < len(parts) - 1:
            holder = holder[int(part)] if isinstance(holder, list) else holder.setdefault(part, {})
    if _changes_kind(key) and isinstance(holder, dict):
        # A dataset's recipe spells out the kind, and keeps its duration when its file has moved.
        if slot == "file" and not ("kind" in holder and _is_moved(holder, value, folder)):
            keys.pop("duration", None)  # the file sets it
        for stale in _stale_keys(holder, str(slot), value, folder):
            holder.pop(stale, None)
    elif key == "stimulus" and _are_files(value):
        keys.pop("duration", None)
    holder[slot] = value


def _stale_keys(stimulus: dict[str, Any], key: str, value: Any, folder: Path) -> set[str]:
    """Return the keys of a stimulus that do not pass to the one that a new kind or file gives."""
    old, new = stimulus.get("kind", "file"), "file" if key == "file" else value
    if old != new:
        # The offset of a step or a ramp is the holding level, which a file has in it.
        kept = {"name", "site", "clamp"} | (set() if "file" in (old, new) else {"offset"})
        return set(stimulus) - kept
    if key == "file" and not _is_moved(stimulus, value, folder):
        return {"scale", "offset", "dt"}
    return set()


def _is_moved(stimulus: dict[str, Any], file: Any, folder: Path) -> bool:
    """Tell whether `file` is the stimulus's own file: that one is absent, or is the same."""
    if stimulus.get("kind", "file") != "file":
        return False
    try:
        own = folder / Path(str(stimulus.get("file", ""))).expanduser()
        return not own.is_file() or filecmp.cmp(own, Path(str(file)).expanduser(), shallow=False)
    except OSError:
        return False


def _are_files(stimuli: Any) -> bool:
    items = stimuli if isinstance(stimuli, list) else [stimuli]
    return all(isinstance(item, dict) and "file" in item for item in items)
