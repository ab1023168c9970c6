"""Starting a run as the model's author does, with the model's `init()` and its handlers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from neuron import h

from factory.cells.spec import CellSpec
from factory.engines.neuron.cell import electrodes
from factory.engines.neuron.cell.cell import Cell, mechanisms_in

Setting = tuple[Any, str, float]  # what holds a variable, its name, and its value

_BEFORE_ALL_ELSE = 3  # a kind of FInitializeHandler
_ROUNDING = 1e-4  # NEURON keeps 3-D points in float32, so a length does not read back as it was set


def seed_generators(cell: Cell, seed: int) -> None:
    h.use_mcell_ran4(1)  # for scop_random and normrand, whose own generator hoc cannot seed
    h.mcell_ran4_init(seed % 2**32)
    h.Random().Random123_globalindex(seed % 2**32)
    np.random.seed(seed % 2**32)
    if cell.reseed and seed:  # With seed 0, a run draws what the model itself would.
        cell.reseed(seed)


def holds(setting: Setting) -> bool:
    holder, name, value = setting
    tolerance = _ROUNDING if name in ("L", "diam") else 0
    return math.isclose(getattr(holder, name), value, rel_tol=tolerance)


def use_fixed_steps(dt_ms: float) -> None:
    h.CVode().active(0)
    h.secondorder, h.dt = 0, dt_ms


def run_own_init(
    cell: Cell, spec: CellSpec, settings: Sequence[Setting], dt_ms: float
) -> list[str]:
    """Run `init()`, and return the clamps that it switched on, which are off again.

    The settings are imposed before it and at each `finitialize` within it, so they win over what it
    assigns, and whatever it balances or settles sees them.
    """
    live: list[str] = []
    stated = {"celsius": spec.celsius, "v_init": spec.v_init}
    settings = [*settings, *((h, name, v) for name, v in stated.items() if v is not None)]

    def quieten() -> None:
        if spec.electrodes == "off":
            live.extend(electrodes.switch_off_clamps(cell))

    def impose(chosen: Sequence[Setting]) -> None:
        quieten()
        for holder, name, value in chosen:
            setattr(holder, name, value)

    use_fixed_steps(dt_ms)
    impose(settings)
    _handler = h.FInitializeHandler(
        _BEFORE_ALL_ELSE, lambda: impose([setting for setting in settings if not holds(setting)])
    )
    if spec.init == "own":
        h.init()
    else:
        h.finitialize(h.v_init)
    quieten()
    use_fixed_steps(dt_ms)
    return live


def structure_of(cell: Cell, with_points: bool) -> list[object]:
    membranes = [(section.nseg, mechanisms_in(section(0.5))) for section in cell.sections]
    points = [process.hname() for process in electrodes.point_processes(cell) if with_points]
    return [len(list(h.allsec())), membranes, points]
