"""Links: from the parameters to one value for each cell, with two derivatives.

The value is the chance that the cell's bit is one before the flip. Quantile regression puts an
integrated kernel in its place.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Array, gram
from estimator.bits import Thresholds
from estimator.families import Custom, Response
from estimator.laws import Tail
from estimator.predictors import Predictor
from estimator.priors import Prior


@dataclass(frozen=True)
class Values:
    """A link at one set of parameters.

    A cell's derivatives are `slope` times its point's column of `rows`, followed by `by_scale`
    where log σ is a parameter too. `curvature` sums the cells' second derivatives with weights.
    """

    value: Array
    slope: Array
    rows: Array
    curvature: Callable[[Array], Array]
    thresholds: Thresholds | None = None
    by_scale: Array | None = None

    def total(self, weights: Array) -> Array:
        """The weighted sum of the cells' derivatives."""
        total = self.rows @ self._by_point(weights * self.slope)
        return total if self.by_scale is None else np.append(total, weights @ self.by_scale)

    def gram(self, weights: Array) -> Array:
        """The weighted sum of their outer products."""
        matrix = gram(self.rows, self._by_point(weights * self.slope * self.slope))
        if self.by_scale is None:
            return matrix
        return _bordered(matrix, self.total(weights * self.by_scale))

    def jacobian(self, part: slice) -> Array:
        """The derivatives of some cells, one row a parameter."""
        points = part if self.thresholds is None else self.thresholds.point[part]
        rows = self.rows[:, points] * self.slope[part]
        return rows if self.by_scale is None else np.vstack([rows, self.by_scale[part]])

    def _by_point(self, values: Array) -> Array:
        return values if self.thresholds is None else self.thresholds.by_point(values)


@dataclass(frozen=True)
class Link(ABC):
    """The values of the cells as a function of the parameters."""

    predictor: Predictor

    @abstractmethod
    def at(self, params: Array) -> Values:
        """The values and their derivatives."""

    def _curvature(self, params: Array, rows: Array, first: Array, second: Array) -> Array:
        """The chain rule, from each point's weighted derivatives in θ."""
        return gram(rows, second) + self.predictor.curvature(params, first)


@dataclass(frozen=True)
class Direct(Link):
    """A bit flip of y at a known x."""

    response: Response

    def at(self, params: Array) -> Values:
        theta, rows = self.predictor.at(params)
        share, slope, bend = self.response.share(theta)
        return Values(
            share, slope, rows, lambda w: self._curvature(params, rows, w * slope, w * bend)
        )


@dataclass(frozen=True)
class Mixed(Link):
    """A bit flip of y at an x known only by its flipped bits: the paper's Φ."""

    response: Response
    prior: Prior

    def at(self, params: Array) -> Values:
        theta, rows = self.predictor.at(params)
        share, slope, bend = self.response.share(theta)

        def curvature(weights: Array) -> Array:
            spread = self.prior.spread(weights)
            return self._curvature(params, rows, spread * slope, spread * bend)

        value = self.prior.average(share)
        return Values(value, np.ones(len(value)), self.prior.average_rows(rows, slope), curvature)


@dataclass(frozen=True)
class Above(Link):
    """P(y > t) under a user's family."""

    response: Custom
    thresholds: Thresholds

    def at(self, params: Array) -> Values:
        theta, rows = self.predictor.at(params)
        cells = self.thresholds
        value, slope, bend = self.response.survival(theta[cells.point], cells.values)

        def curvature(w: Array) -> Array:
            first, second = cells.by_point(w * slope), cells.by_point(w * bend)
            return self._curvature(params, rows, first, second)

        return Values(value, slope, rows, curvature, cells)


@dataclass(frozen=True)
class ScaledAbove(Link):
    """S((t - θ)/σ) for a standard law or a kernel. With no σ, log σ is the last parameter."""

    law: Tail
    sigma: float | None
    thresholds: Thresholds

    def at(self, params: Array) -> Values:
        cells = self.thresholds
        location = params[: len(self.predictor.names)]
        sigma = self.sigma or np.exp(params[-1])
        theta, rows = self.predictor.at(location)
        v = (cells.values - theta[cells.point]) / sigma
        value, density, rise = self.law.tail(v)

        def curvature(w: Array) -> Array:
            first, second = cells.by_point(w * density), cells.by_point(w * rise)
            matrix = self._curvature(location, rows, first / sigma, -second / sigma**2)
            if self.sigma:
                return matrix
            mixed = -w * (density + v * rise)
            return _bordered(matrix, np.append(rows @ cells.by_point(mixed) / sigma, mixed @ v))

        by_scale = None if self.sigma else v * density
        return Values(value, density / sigma, rows, curvature, cells, by_scale)


def _bordered(matrix: Array, edge: Array) -> Array:
    """A symmetric matrix with one more row and column."""
    return np.block([[matrix, edge[:-1, None]], [edge[None, :]]])
