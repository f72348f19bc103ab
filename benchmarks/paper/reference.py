"""The non-private estimator: exact quantile regression, quick enough for thousands of subsamples.

A row far from the answer matters only by its side. So the linear programme takes just the rows near
a guess, and widens that band until every other row is on the side that it was assumed to be.
"""

import numpy as np
from scipy.optimize import linprog


def quantile_regression(design, y, quantile, guess=None):
    """The coefficients that minimise the check loss. A guess saves time, and changes nothing."""
    basis, triangle = np.linalg.qr(design)
    basis, triangle = basis * np.sqrt(len(y)), triangle / np.sqrt(len(y))
    if guess is None:
        return np.linalg.solve(triangle, _solve(basis, y, np.zeros(basis.shape[1]), quantile))
    residuals = y - design @ guess
    order = np.argsort(np.abs(residuals) / np.linalg.norm(basis, axis=1))
    band = 1000
    while band < len(y):
        near, far = order[:band], order[band:]
        pull = (quantile - (residuals[far] < 0)) @ basis[far]
        found = _solve(basis[near], y[near], pull, quantile)
        if found is not None and np.all((y[far] < basis[far] @ found) == (residuals[far] < 0)):
            return np.linalg.solve(triangle, found)
        band *= 2
    return quantile_regression(design, y, quantile)


def _solve(design, y, pull, quantile):
    """By the dual: weights in [α - 1, α] that balance the pull of the other rows, if any do."""
    dual = linprog(
        -y,
        A_eq=design.T,
        b_eq=-pull,
        bounds=(quantile - 1, quantile),
        method="highs-ds" if len(y) < 10_000 else "highs-ipm",
        options={"presolve": False},
    )
    return -dual.eqlin.marginals if dual.success else None
