"""Counts in, fits out, with no I/O: models, inference and diagnostics."""

from estimator.debiasing import Debiased, Distribution, debias, distribution
from estimator.errors import FitError
from estimator.families import Family
from estimator.fitting import fit, fit_arrays
from estimator.inference import Bootstrap, TestResult
from estimator.models import MODELS
from estimator.predictors import Curve
from estimator.results import Fit

__all__ = [
    "MODELS",
    "Bootstrap",
    "Curve",
    "Debiased",
    "Distribution",
    "Family",
    "Fit",
    "FitError",
    "TestResult",
    "debias",
    "distribution",
    "fit",
    "fit_arrays",
]
