"""The turbine records as the example surveys see them, and fits to them in the clear."""

from dataclasses import dataclass

import numpy as np

from tests import turbine
from tests.estimator.cases import Fleet


@dataclass
class Records:
    """NOX and the three features, each clipped to its bounds."""

    x: dict
    y: np.ndarray

    @classmethod
    def load(cls, columns=None):
        columns, survey = columns or turbine.columns(), turbine.survey("public-x")
        x = {f.name: np.clip(columns[f.name], *f.bounds) for f in survey.features}
        return cls(x, np.clip(columns["NOX"], survey.response.low, survey.response.high))

    def fleet(self, mechanism, epsilon):
        """Devices that each hold a record drawn with replacement."""
        return Fleet.of_readings(turbine.survey(mechanism, epsilon=epsilon), self.x, self.y)

    def on_grid(self, survey=None):
        return {
            f.name: f.low + f.step * np.floor((self.x[f.name] - f.low) / f.step + 0.5)
            for f in (survey or turbine.survey("public-x")).features
        }

    def design(self, x):
        return np.column_stack([np.ones(len(self.y)), *x.values()])

    def least_squares(self, x):
        return np.linalg.lstsq(self.design(x), self.y)[0]

    def relative_error(self, fits):
        """The slopes' root mean square error over their size, with features scaled to [-1, 1]."""
        widths = np.array([f.high - f.low for f in turbine.survey("moments").features])
        truth = self.least_squares(self.x)[1:] * widths
        errors = np.array([fit.params[1:] for fit in fits]) * widths - truth
        return np.sqrt(np.mean(np.sum(errors**2, axis=1)) / np.sum(truth**2))


def check_loss(residuals, quantile):
    return np.mean(residuals * (quantile - (residuals < 0)))
