"""The parameters of row i, by each sampling method."""

import math
from typing import Any

import numpy as np

from factory.dataset.streams import Stream, random_bits, random_fractions
from factory.generate.parameter_table import read_parameter_table
from factory.models.interface import Design, Rows, own_fractions
from factory.recipe.schema import Sampling
from factory.support.errors import FactoryError
from factory.support.global_settings import without_warnings

MAX_ROWS = 2**32 - 1


class Sampler:
    """The source of the rows' values. Variants take each point of a sequence or table in turn."""

    def __init__(self, sampling: Sampling, design: Design, seed: int) -> None:
        self._method, self._design, self._seed = sampling.method, design, seed
        self._sobol: Any = None
        self.size: int | None = None  # how many rows there are to be had, if that is limited
        parameters = design.parameters
        if not parameters:
            raise FactoryError(
                "The recipe varies nothing. Add a [parameters.NAME] table, or [conductances] "
                "for a cell that has voltage-gated channels."
            )
        self._own_fractions = own_fractions(design)
        if sampling.points:
            points = sampling.points * (len(parameters) if len(sampling.points) == 1 else 1)
            if len(points) != len(parameters):
                raise FactoryError(
                    f"sampling.points has {len(points)} numbers for {len(parameters)} parameters. "
                    "Give one number, or one for each parameter."
                )
            self._points = [
                n if p.low < p.high else 1 for n, p in zip(points, parameters, strict=True)
            ]
            self.size = math.prod(self._points) * len(design.variants)
        if sampling.file:
            self._table = read_parameter_table(sampling.file, parameters)
            self.size = len(self._table) * len(design.variants)

    def rows(self, rows: range) -> Rows:
        design, index = self._design, np.arange(rows.start, rows.stop)
        points, variants = np.divmod(index, len(design.variants))
        if self._method == "table":
            values = self._table[points]
        else:
            first, last = self._own_fractions[variants].T
            fractions = first + (last - first) * self._fractions(rows, points).T
            pairs = zip(design.parameters, np.ascontiguousarray(fractions), strict=True)
            values = np.column_stack([prior.from_unit(column) for prior, column in pairs])
        for variant, absent in enumerate(design.absent):
            for column in absent:
                values[variants == variant, column] = design.parameters[column].base
        return Rows(index, values, random_bits(self._seed, Stream.MODEL, rows)[:, 0])

    def _fractions(self, rows: range, points: np.ndarray) -> np.ndarray:
        if self._method == "random":
            return random_fractions(
                self._seed, Stream.PARAMETERS, rows, len(self._design.parameters)
            )
        if self._method == "sobol":
            return self._sobol_points(int(points[0]), int(points[-1]) + 1)[points - points[0]]
        columns = []
        for count in reversed(self._points):  # the last parameter changes fastest
            points, place = np.divmod(points, count)
            columns.append(place / (count - 1) if count > 1 else np.full(len(place), 0.5))
        return np.column_stack(columns[::-1])

    def _sobol_points(self, start: int, stop: int) -> np.ndarray:
        if self._sobol is None:
            from scipy.stats import qmc  # slow to import, and only needed here

            self._sobol = qmc.Sobol(len(self._design.parameters), bits=32, rng=self._seed)
        if start < self._sobol.num_generated:
            self._sobol.reset()
        if start > self._sobol.num_generated:
            self._sobol.fast_forward(start - self._sobol.num_generated)
        with without_warnings():  # SciPy wants each draw to be 2^k points
            return self._sobol.random(stop - start)
