"""What `sensitivity` was asked for."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PlanningOptions:
    noise: float | None
    points: int
    optimise: bool
    most_current_na: float | None
    duration_ms: float | None
    evaluations: int
    seed: int
