"""From a recipe to a verified dataset of simulated signals, and a network that inverts it.

The names in `__all__` and those of `factory.signals` are the public API. All else may change.
"""

from importlib import import_module
from typing import Any

# Imported on first use, so that reading a dataset does not load TensorFlow or Matplotlib.
_HOMES = {
    "Batch": "models.interface",
    "Dataset": "dataset.reader",
    "Design": "models.interface",
    "FactoryError": "support.errors",
    "Fit": "fitting.stored",
    "Metrics": "learn.evaluation.metrics",
    "Model": "models.interface",
    "Parameter": "models.interface",
    "Posterior": "learn.prediction.results",
    "Prediction": "learn.prediction.results",
    "Rows": "models.interface",
    "Sensitivity": "planning.result",
    "Signal": "models.interface",
    "Simulator": "simulator",
    "Status": "models.interface",
    "Sweep": "recordings.recording",
    "TrainedRun": "learn.prediction.trained_run",
    "evaluate": "learn.evaluation.report",
    "export_dataset": "dataset.authors.export",
    "find_connections": "connectivity.detect",
    "fit": "fitting.fit",
    "fit_each": "fitting.fit",
    "generate_dataset": "generate.job",
    "import_dataset": "dataset.authors.importing",
    "load_fit": "fitting.stored",
    "load_run": "learn.prediction.trained_run",
    "predict": "learn.prediction.trained_run",
    "read_recording": "recordings.reading",
    "release_dataset": "release.build",
    "score_connections": "connectivity.scoring",
    "sensitivity": "planning.sensitivity",
    "simulate": "generate.single",
    "study_column": "column_study.report",
    "train": "learn.training.job",
    "tune": "learn.training.tuning",
    "verify_dataset": "dataset.verify",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("neuro-factory")
    if name == "signals":
        return import_module("factory.signals")
    if name not in _HOMES:
        raise AttributeError(f"module 'factory' has no attribute '{name}'")
    from factory.support.global_settings import numpy_defaults
    from factory.support.public_calls import offer

    with numpy_defaults():
        found = getattr(import_module(f"factory.{_HOMES[name]}"), name)
    return globals().setdefault(name, offer(found, __name__))


def __dir__() -> list[str]:
    return [*__all__, "__version__", "signals"]
