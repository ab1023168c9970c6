"""Numbers that NEURON sets only by a call or an index, as attributes like any other variable."""

from dataclasses import dataclass
from typing import Any


@dataclass(unsafe_hash=True)
class Weight:
    """A NetCon's first weight, as an attribute."""

    connection: Any

    @property
    def weight(self) -> float:
        return self.connection.weight[0]

    @weight.setter
    def weight(self, value: float) -> None:
        self.connection.weight[0] = value


@dataclass(unsafe_hash=True)
class TracedPoint:
    """A 3-D point's diameter. Setting a segment's would flatten the section's taper into steps."""

    section: Any
    index: int

    @property
    def diam(self) -> float:
        return self.section.diam3d(self.index)

    @diam.setter
    def diam(self, value_um: float) -> None:
        self.section.pt3dchange(self.index, value_um)
