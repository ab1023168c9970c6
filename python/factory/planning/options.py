"""What `sensitivity` was asked for."""

from dataclasses import dataclass

import numpy as np

from factory.models.cell.model import CellModel
from factory.models.cell.protocol import MAX_VALUES_PER_ROW
from factory.models.cell.recipe import CellRecipe
from factory.models.interface import Signal
from factory.planning.currents import Frame
from factory.support.errors import FactoryError


@dataclass(frozen=True)
class Settings:
    noise: float | None
    points: int
    optimise: bool
    most_current_na: float | None
    duration_ms: float | None
    evaluations: int
    seed: int
    workers: int

    def frame(self, recipe: CellRecipe, model: CellModel, signal: Signal) -> Frame:
        """By default, as long as the recorded window and as strong as the recipe's stimuli."""
        most_na = self.most_current_na or float(np.abs(model.constants["stimulus"].values).max())
        if not most_na:
            raise FactoryError("The recipe injects no current. Give the most with `most_current=`.")
        duration_ms = self.duration_ms or signal.samples * signal.dt_ms
        longest_ms = MAX_VALUES_PER_ROW * recipe.dt / (8 * len(model.design.parameters) + 8)
        if not 16 * signal.dt_ms <= duration_ms <= longest_ms:
            raise FactoryError(
                f"A new stimulus would last {duration_ms:g} ms, and must last from "
                f"{16 * signal.dt_ms:g} to {longest_ms:.0f} ms. Give that with `duration=`."
            )
        return Frame(signal.t0_ms, duration_ms, most_na, recipe.dt, signal.dt_ms)
