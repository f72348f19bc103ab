"""Planning before collection: how many reports, which ε, which bounds and which mechanism."""

from estimator.planning.forecasts import Forecast, Goal
from estimator.planning.planner import BoundsOption, MechanismOption, Planner

__all__ = ["BoundsOption", "Forecast", "Goal", "MechanismOption", "Planner"]
