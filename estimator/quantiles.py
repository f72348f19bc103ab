"""Quantile regression from thresholds, with no assumed law of y."""

import math
from statistics import NormalDist

import numpy as np

from estimator.arrays import Array, gram
from estimator.bits import Bits
from estimator.errors import FitError
from estimator.estimates import Estimate, Start, covariance_at, mean_deviation
from estimator.laws import FourthOrderKernel, Normal, Tail
from estimator.links import ScaledAbove
from estimator.models import Model
from estimator.objectives import CheckLoss
from estimator.regression import mean_params
from estimator.solver import Box, minimise


def estimate(bits: Bits, box: Box, model: Model, start: Start | None) -> Estimate:
    """Fit `quantile`."""
    predictor, cells, alpha = box.predictor, bits.thresholds, model.quantile
    assert cells is not None
    assert alpha is not None

    def loss(kernel: Tail, h: float) -> CheckLoss:
        return CheckLoss(bits, ScaledAbove(predictor, kernel, h, cells), alpha)

    params = mean_params(bits, predictor)
    spread = 1.25 * mean_deviation(bits, predictor.at(params)[0])
    h = model.bandwidth or max(
        2.5 * spread * (bits.total * bits.contrast**2) ** -0.2, cells.spacing
    )
    params = minimise(loss(Normal(), max(h, spread / 2)), params, box, 4 * spread).params
    objective = loss(FourthOrderKernel(), h)
    solution = minimise(objective, params, box, 4 * h)
    if not solution.converged:
        raise FitError("the fit did not converge")
    response = model.response(bits.low, bits.high)
    covariance = covariance_at(solution, box)
    return Estimate(objective, box, 4 * h, response, solution.params, covariance, bandwidth=h)
