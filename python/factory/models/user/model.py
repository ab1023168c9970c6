"""A user's file as a model like any other."""

from dataclasses import replace

from factory.engines.registry import refuse_any_engine
from factory.models.interface import Batch, Model, Rows, Status, parameter_of
from factory.models.user.checks import layout_fault, value_fault
from factory.models.user.host import CodeFailed
from factory.models.user.loading import Sources
from factory.models.user.recipe import UserRecipe
from factory.models.user.runner import Runner
from factory.models.user.trial import try_model
from factory.support.consent import remember

# Without a time_limit, a call has hung after this long, and the time of this many more rows.
_SHORTEST_LIMIT_S, _SPARE_ROWS = 60, 100
_BATCH_VALUES, _MOST_BATCH_ROWS = 2**22, 64


class UserModel(Model):
    def __init__(self, recipe: UserRecipe, engine: str) -> None:
        refuse_any_engine(engine, recipe.model.name)
        priors = tuple(parameter_of(name, prior, "") for name, prior in recipe.parameters.items())
        hashes = recipe.code_hashes()
        self._runner = Runner(Sources(recipe.model, hashes), priors)
        try:
            self._form, design, self._first_row_s = try_model(recipe, self._runner)
        except BaseException:
            self.close()
            raise
        remember(recipe.code(), list(self._runner.read.states))
        self._time_limit_s = recipe.time_limit
        variants = design.variants if any(design.variants) else (recipe.model.name,)
        self.design = replace(design, variants=variants, hashes=dict(hashes))
        self.constants, self.engine = self._form.constants or {}, "python"
        self.batch_rows = self._form.batch_rows
        if self._form.is_batched and not self._form.design:
            row_values = sum(len(signal.channels) * signal.samples for signal in design.signals)
            self.batch_rows = max(1, min(_MOST_BATCH_ROWS, _BATCH_VALUES // row_values))

    def simulate(self, rows: Rows) -> Batch:
        batch = Batch.empty(self.design, len(rows))
        places = list(range(len(rows)))
        for first in places[:: self.batch_rows]:
            self._fill(batch, rows, places[first : first + self.batch_rows])
        return batch

    def files_read(self) -> dict[str, str]:
        return dict(self._runner.read.hashes)

    def close(self) -> None:
        self._runner.close()

    def _limit_s(self, rows: int) -> float:
        if self._time_limit_s:
            return self._time_limit_s * rows
        return max(_SHORTEST_LIMIT_S, round(self._first_row_s * (_SPARE_ROWS + rows)))

    def _fill(self, batch: Batch, rows: Rows, places: list[int]) -> None:
        try:
            answer = self._runner.simulate(rows[places], self._limit_s(len(places)))
            if fault := layout_fault(self.design, answer.batch, len(places)):
                raise CodeFailed(f"{self._form.place}: {fault}")
        except CodeFailed as error:
            if len(places) == 1:
                batch.flag(places[0], Status.FAILED, str(error))
                return
            for place in places:  # each alone, so that only the one at fault is lost
                self._fill(batch, rows, [place])
            return
        # In a batch, the arithmetic that went wrong may be another row's.
        cause = "" if self._form.is_batched else answer.arithmetic
        for row, place in enumerate(places):
            self._keep(answer.batch, row, batch, place, cause)

    def _keep(self, given: Batch, row: int, batch: Batch, place: int, cause: str) -> None:
        batch.flag(place, Status(given.status[row]), str(given.reasons[row]))
        if given.status[row] == Status.FAILED:
            return
        for signal in self.design.signals:
            if fault := value_fault(signal, given.signals[signal.name][row]):
                reason = f"{fault}, after {cause}" if cause else f"{self._form.place}: {fault}"
                batch.flag(place, Status.FAILED, reason)
                return
        for group in ("signals", "summaries", "arrays"):
            for name, values in getattr(batch, group).items():
                values[place] = getattr(given, group)[name][row]
