"""A check of a user's model against NEURON, for the commands that have no audit of their own."""

from contextlib import closing, nullcontext
from pathlib import Path

import numpy as np

from factory.engines.registry import fall_back
from factory.generate.audit import compare
from factory.models import prepare_model
from factory.models.consent import remember_packages
from factory.models.interface import Model, Rows
from factory.models.protocols import Auditable
from factory.parallel.executor import Executor
from factory.recipe.schema import Recipe
from factory.support.cache import cached

_AGREES = "agrees"


def prepare_checked_model(recipe: Recipe, engine: str, executor: Executor | None = None) -> Model:
    """Prepare a model, and compare its base values on both engines once for each kernel."""
    model = prepare_model(recipe, engine, executor)
    remember_packages(recipe)
    if not isinstance(model, Auditable) or not (key := model.audit_cache_key()):
        return model

    def check(folder: Path) -> None:
        row = Rows.of(np.array([[prior.base for prior in model.design.parameters]]))
        with (
            closing(prepare_model(recipe.exact(), engine, executor))
            if model.approximation_mv
            else nullcontext(model)
        ) as exact:
            if compare(exact, row, exact.simulate(row), [0])[0]["agrees"]:
                (folder / _AGREES).touch()

    try:
        if (cached("checks", [key], check) / _AGREES).exists():
            return model
    except BaseException:
        model.close()
        raise
    model.close()
    problem = (
        f"On this model the {model.engine} engine differs from NEURON. It cannot see a played "
        "Vector, a timed callback or a model's own advance()"
    )
    return prepare_model(recipe, fall_back(engine, problem), executor)
