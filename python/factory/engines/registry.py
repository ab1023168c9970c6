"""The engines by name, and every decision that depends on which one was asked for.

Other folders pass names along, and ask an engine's class what it can do. An engine's module is
imported only when it is first needed.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from factory.support.arguments import text
from factory.support.errors import FactoryError, suggest
from factory.support.progress import log

if TYPE_CHECKING:
    from factory.engines.interface import CellEngine

AUTO = "auto"  # takes FAST where that can run the model, and otherwise REFERENCE
FAST, REFERENCE = "vector", "neuron"

_engines: dict[str, "type[CellEngine] | str"] = {
    FAST: "factory.engines.vector.engine:VectorEngine",
    REFERENCE: "factory.engines.neuron.engine:NeuronEngine",
}


def register(engine: "type[CellEngine]") -> None:
    """Offer an engine under its `name`. Workers import the class, so it must be in a module."""
    if engine.name in (AUTO, *_engines):
        raise ValueError(f"The name '{engine.name}' is taken.")
    _engines[engine.name] = engine


def engine_names() -> list[str]:
    return list(_engines)


def check_engine(asked: str) -> None:
    if text(asked, "engine") not in (names := [AUTO, *_engines]):
        raise FactoryError(f"There is no engine '{asked}'. {suggest(asked, names)}")


def find_engine(asked: str) -> "type[CellEngine]":
    """Return the engine of this name, or the first choice of "auto"."""
    found = _engines[FAST if asked == AUTO else asked]
    return resolve_name(found) if isinstance(found, str) else found


def fall_back(asked: str, problem: str) -> str:
    """Return the engine that takes over after a problem. Raise if the user named one."""
    if asked != AUTO:
        raise FactoryError(f'{problem}. Use `engine="{REFERENCE}"` or `engine="{AUTO}"`.')
    log.warning(f"{problem}; using NEURON.")
    return REFERENCE


def prefer_reference(asked: str) -> str:
    """Return the reference engine, unless the user named another."""
    return REFERENCE if text(asked, "engine") == AUTO else asked


def engine_to_reopen(stored: str, asked: str = AUTO) -> str:
    """Return what to ask for to make a dataset's rows again, or more of them.

    Unless the user names an engine, a dataset stays on its own, even if the fast one could run it.
    """
    return stored if asked == AUTO and stored in _engines and stored != FAST else asked


def own_kernel_engine(asked: str, model: str) -> str:
    """Return the name that a model with a kernel of its own stores. Refuse any other engine."""
    if asked not in (AUTO, FAST):
        raise FactoryError(f'{model} has a kernel of its own. Leave out `engine="{asked}"`.')
    return FAST


def refuse_any_engine(asked: str, model: str) -> None:
    if asked != AUTO:
        raise FactoryError(f'{model} does its own simulating. Leave out `engine="{asked}"`.')
