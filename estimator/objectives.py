"""Objectives: a loss for each report, summed over cells, and the sandwich covariance.

Every loss is scaled like a negative log-likelihood, so that a change of 1/2 is about one standard
error and one tolerance suits them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from estimator.arrays import Array
from estimator.bits import Bits
from estimator.links import Link

LEAST_FLIP = 1e-10
"""A floor on p in the likelihood, which keeps 1 - P(bit = 1) above rounding error at any ε."""


class Local(NamedTuple):
    """An objective at one set of parameters.

    `meat` gives B of the sandwich A⁻¹BA⁻¹, whose A is `hessian`. `information` gives what the
    Hessian is expected to be if the model holds.
    """

    loss: float
    gradient: Array
    hessian: Array
    meat: Callable[[], Array]
    information: Callable[[], Array]


class Losses(NamedTuple):
    """The summed loss, and its derivatives in each cell's value.

    `if_one` and `if_zero` are those of one report. `second` is the cell's second derivative.
    """

    total: float
    if_one: Array
    if_zero: Array
    second: Array


@dataclass(frozen=True)
class Objective(ABC):
    """What a fit minimises."""

    bits: Bits

    @abstractmethod
    def at(self, params: Array) -> Local:
        """The loss and its derivatives."""

    def recounted(self, n: Array, ones: Array) -> Self:
        """The same objective for other counts of the same cells."""
        return replace(self, bits=replace(self.bits, n=n, ones=ones))


@dataclass(frozen=True)
class CellObjective(Objective):
    """A loss that depends on the parameters through one value for each cell."""

    link: Link

    @abstractmethod
    def losses(self, value: Array) -> Losses:
        """The loss at these values of the cells."""

    def expected(self, losses: Losses) -> Array:
        """Each cell's second derivative, on average under the model."""
        return losses.second

    def first(self, losses: Losses) -> Array:
        """Each cell's first derivative."""
        return self.bits.ones * losses.if_one + (self.bits.n - self.bits.ones) * losses.if_zero

    def squared(self, losses: Losses) -> Array:
        """Each cell's sum of squared first derivatives, report by report."""
        zeros = self.bits.n - self.bits.ones
        return self.bits.ones * losses.if_one**2 + zeros * losses.if_zero**2

    def at(self, params: Array) -> Local:
        values = self.link.at(params)
        losses = self.losses(values.value)
        first = self.first(losses)
        return Local(
            losses.total,
            values.total(first),
            values.gram(losses.second) + values.curvature(first),
            lambda: values.gram(self.squared(losses)),
            lambda: values.gram(self.expected(losses)),
        )


class Likelihood(CellObjective):
    """The negative binomial log-likelihood of the flipped bits."""

    def losses(self, value: Array) -> Losses:
        flip = max(self.bits.flip, LEAST_FLIP)
        contrast = 1 - 2 * flip
        one = flip + contrast * np.clip(value, 0, 1)
        zero = 1 - one
        ones, zeros = self.bits.ones, self.bits.n - self.bits.ones
        if_one, if_zero = -contrast / one, contrast / zero
        total = -float(ones @ np.log(one) + zeros @ np.log(zero))
        return Losses(total, if_one, if_zero, ones * if_one**2 + zeros * if_zero**2)

    def expected(self, losses: Losses) -> Array:
        return -self.bits.n * losses.if_one * losses.if_zero

    def squared(self, losses: Losses) -> Array:
        return losses.second


class Squares(CellObjective):
    """The squared distance of each bit from its modelled chance."""

    def losses(self, value: Array) -> Losses:
        bits = self.bits
        one = bits.flip + bits.contrast * value
        total = 2 * float(bits.ones @ (1 - one) ** 2 + (bits.n - bits.ones) @ one**2)
        scale = 4 * bits.contrast
        return Losses(total, scale * (one - 1), scale * one, scale * bits.contrast * bits.n)


@dataclass(frozen=True)
class CheckLoss(CellObjective):
    """Σ (w - α)·K̄((θ - t)/h), where w is unbiased for 1[y ≤ t]: the smoothed check loss."""

    quantile: float

    def losses(self, value: Array) -> Losses:
        noise = self.bits.flip / self.bits.contrast
        if_one = np.full(len(value), -noise - self.quantile)
        if_zero = if_one + 1 / self.bits.contrast
        losses = Losses(0.0, if_one, if_zero, np.zeros(len(value)))
        return losses._replace(total=float(self.first(losses) @ value))


def sandwich(bread: Array, meat: Array) -> Array:
    """A⁻¹BA⁻¹, with both as sums over reports."""
    sizes = np.sqrt(np.outer(np.diag(bread), np.diag(bread)))
    inverse = np.linalg.inv(bread / sizes) / sizes
    covariance = inverse @ meat @ inverse
    return np.asarray((covariance + covariance.T) / 2)
