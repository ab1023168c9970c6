"""A recipe's priors and signals in PyTorch's terms. Only `Simulator.for_sbi` imports this."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch.distributions import Distribution, constraints

from factory.models.interface import Parameter
from factory.support.errors import FactoryError, listing


class BoxPrior(Distribution):
    """Independent parameters in physical units, each uniform or log-uniform over its range."""

    def __init__(self, priors: Sequence[Parameter]) -> None:
        if fixed := [prior.name for prior in priors if prior.low == prior.high]:
            raise FactoryError(f"sbi needs a range for {listing(fixed)}. Widen or remove it.")
        self._low, self._high = torch.tensor([(p.low, p.high) for p in priors]).double().T
        self._is_log = torch.tensor([prior.prior == "log-uniform" for prior in priors])
        self._start = self._flattened(self._low)
        self._width = self._flattened(self._high) - self._start
        super().__init__(event_shape=torch.Size([len(priors)]), validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, Any]:
        return {}

    @property
    def support(self) -> Any:
        return constraints.independent(
            constraints.interval(self._low.float(), self._high.float()), 1
        )

    @property
    def mean(self) -> torch.Tensor:
        low, high = self._low, self._high
        return torch.where(self._is_log, (high - low) / self._width, (low + high) / 2).float()

    @property
    def variance(self) -> torch.Tensor:
        low, high = self._low, self._high
        of_log = (high**2 - low**2) / (2 * self._width) - ((high - low) / self._width) ** 2
        return torch.where(self._is_log, of_log, self._width**2 / 12).float()

    def sample(self, sample_shape: Sequence[int] = ()) -> torch.Tensor:
        flat = self._start + self._width * torch.rand(*sample_shape, len(self._low)).double()
        return torch.where(self._is_log, flat.exp(), flat).clamp(self._low, self._high).float()

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        # A log-uniform density falls as 1 / value.
        inside = value.clamp(self._low.float(), self._high.float())
        slopes = torch.where(self._is_log, self._flattened(inside), 0)
        density = -(self._width.log() + slopes).sum(dim=-1).float()
        return torch.where(self.support.check(value), density, -torch.inf)

    def _flattened(self, values: torch.Tensor) -> torch.Tensor:
        """Map values to the scale of a uniform prior. The inner choice keeps gradients finite."""
        return torch.where(self._is_log, torch.where(self._is_log, values, 1).log(), values)


def simulate_tensors(
    simulator: Callable[[ArrayLike, int], dict[str, np.ndarray]], signal: str, values: ArrayLike
) -> torch.Tensor:
    # sbi calls once for each batch. With one seed, all batches would share their noise.
    seed = int(torch.randint(2**62, ()))
    traces = torch.from_numpy(simulator(values, seed)[signal]).flatten(start_dim=1)
    return traces[0] if np.ndim(values) == 1 else traces
