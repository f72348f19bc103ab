"""Standard laws of v = (y - θ)/σ, and the kernels of quantile regression, which act like laws.

`tail` gives the survival function S, the density f and its slope. `excess` gives g, S and f,
where ∫S from a to b is the length of [a, b] below zero, plus g(a) - g(b). Unlike the integral of
S, g is bounded, so a clipped mean built from it keeps its digits at any θ.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Protocol

import numpy as np

from estimator.arrays import Array

Triple = tuple[Array, Array, Array]


class Tail(Protocol):
    """A survival function with two derivatives."""

    def tail(self, v: Array) -> Triple: ...


@dataclass(frozen=True)
class Normal:
    """The standard normal law."""

    mean = 0.0
    deviation = 1.0

    def tail(self, v: Array) -> Triple:
        from scipy.special import ndtr

        v = np.clip(v, -30, 30)  # Further out, exp underflows slowly and changes nothing.
        density = np.exp(-0.5 * v * v) / math.sqrt(2 * math.pi)
        return ndtr(-v), density, -v * density

    def excess(self, v: Array) -> Triple:
        distance = np.minimum(np.abs(v), 30)
        beyond, density, _ = self.tail(distance)
        return density - distance * beyond, np.where(v > 0, beyond, 1 - beyond), density


@dataclass(frozen=True)
class AsymmetricLaplace:
    """The law with density α(1-α)·exp(-ρ(v)), ρ the check loss. Its α-quantile is zero."""

    quantile: float

    @property
    def mean(self) -> float:
        return (1 - 2 * self.quantile) / (self.quantile * (1 - self.quantile))

    @property
    def deviation(self) -> float:
        return math.hypot(1 / self.quantile, 1 / (1 - self.quantile))

    def tail(self, v: Array) -> Triple:
        rate, _, survival, density = self._parts(v)
        return survival, density, rate * density

    def excess(self, v: Array) -> Triple:
        rate, fall, survival, density = self._parts(v)
        return self.quantile * (1 - self.quantile) * fall / (rate * rate), survival, density

    def _parts(self, v: Array) -> tuple[Array, Array, Array, Array]:
        alpha = self.quantile
        rate = np.subtract(v <= 0, alpha, dtype=np.float64)
        fall = np.expm1(np.maximum(rate * v, -700))
        scaled = alpha * (1 - alpha) * fall
        return rate, fall, (1 - alpha) - scaled / rate, scaled + alpha * (1 - alpha)


@dataclass(frozen=True)
class FourthOrderKernel:
    """The kernel (3 - v²)φ(v)/2, whose second moment is zero."""

    def tail(self, v: Array) -> Triple:
        survival, density, slope = Normal().tail(v)
        square = v * v
        return survival + slope / 2, (3 - square) * density / 2, (5 - square) * slope / 2


def critical_value(alpha: float) -> float:
    """How many standard errors a two-sided normal interval of level 1 - alpha spans each way."""
    return -NormalDist().inv_cdf(alpha / 2)
