"""The refusal to give a fit, and the words that refusals and warnings share."""

import math
from collections.abc import Iterable

from protocol import Failure


class FitError(Failure):
    """The counts allow no trustworthy fit. The message names the cause."""


def roughly(reports: float) -> str:
    """A number of reports, rounded up to two figures."""
    step = 10 ** max(math.floor(math.log10(max(reports, 1))) - 1, 0)
    return f"{math.ceil(reports / step) * step:,}"


def listed(names: Iterable[str]) -> str:
    """Names in quotes, as a list in a sentence."""
    *most, last = (repr(name) for name in names)
    return f"{', '.join(most)} and {last}" if most else last
