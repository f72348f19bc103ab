"""What is read off the outcomes: slopes against n, and the distance from the non-private fit."""

import numpy as np

from benchmarks.paper.experiments import TRUTH, covariance_norm


def by_epsilon(settings):
    """The settings of each line of a figure."""
    return {e: [s for s in settings if s.epsilon == e] for e in (s.epsilon for s in settings)}


def slope(settings, outcomes, scale=lambda n: 1):
    """The slope of log norm against log n, and its bootstrap standard error, over the settings in
    which most fits succeeded. Each norm is first divided by `scale(n)`."""
    used = [setting for setting in settings if outcomes[setting].usable]
    if len(used) < 2:
        return np.nan, np.nan
    samples = [np.array(outcomes[setting].estimates) for setting in used]
    n, rng = np.array([setting.n for setting in used]), np.random.default_rng(0)

    def through(samples):
        norms = np.array([covariance_norm(sample) for sample in samples]) / scale(n)
        return np.polyfit(np.log(n), np.log(np.maximum(norms, 1e-300)), 1)[0]

    again = [through([rng.choice(sample, len(sample)) for sample in samples]) for _ in range(200)]
    return through(samples), np.std(again)


def bias(setting, outcomes):
    """The length of the difference between a setting's mean estimate and the non-private one."""
    return np.linalg.norm(outcomes[setting].centre - outcomes[TRUTH].centre)
