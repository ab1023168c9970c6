"""Respelling the arguments that a message names, as the flags that a command's user would type."""

import re

_MENTION = re.compile(r"`([a-z][a-z_]*)=([^`]*)`")
_RECIPE_KEY = re.compile(r'\{"([^"]+)": (.+)\}')

# All other flags are their argument's name, with hyphens.
_FLAGS = {"overrides": "--set", "parameters": "--param", "from_run": "--from"}
OPPOSITE_FLAGS = {"for_recordings": "--for-simulations", "for_new_cells": "--for-known-cells"}


def with_flags(message: str) -> str:
    """Respell `dt=` as --dt, and `engine="neuron"` as --engine neuron. See `FactoryError`."""
    return _MENTION.sub(_as_flag, message)


def _as_flag(mention: re.Match[str]) -> str:
    name, value = mention.groups()
    if value == "False" and name in OPPOSITE_FLAGS:
        return OPPOSITE_FLAGS[name]
    flag = _FLAGS.get(name, "--" + name.replace("_", "-"))
    if value in ("", "True"):
        return flag
    if setting := _RECIPE_KEY.fullmatch(value):
        value = "=".join(setting.groups())
    return flag + " " + value.replace('"', "")
