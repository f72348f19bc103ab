"""Interleaved timing of onebit beside a peer, and the rows that the speed table is made of."""

import statistics
import time
import tracemalloc
from dataclasses import dataclass


@dataclass
class Row:
    """One comparison. Each ratio comes from one repeat; `passes` judges their median."""

    work: str
    beside: str
    ratios: list[float]
    target: float
    at_most: bool = False
    peak_mb: float | None = None
    detail: str = ""

    @property
    def median(self):
        return statistics.median(self.ratios)

    @property
    def passes(self):
        return self.median <= self.target if self.at_most else self.median >= self.target


def seconds(work):
    """How long one call takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def interleave(*measures, repeats):
    """Call each measure in turn, `repeats` times over; return a list of results for each."""
    rounds = [[measure() for measure in measures] for _ in range(repeats)]
    return [list(results) for results in zip(*rounds, strict=True)]


def ratios(numerators, denominators):
    return [top / bottom for top, bottom in zip(numerators, denominators, strict=True)]


def peak_mb(work):
    """The most memory that Python and numpy hold for one call, in MB."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
