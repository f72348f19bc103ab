"""A refit after 1% more reports beside a fit from scratch, both reading the store."""

import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.timing import Row, interleave, peak_mb, ratios, seconds
from ingest import Store
from onebit.randomiser import randomise
from onebit.refits import refit
from onebit.settings import Settings
from onebit.spans import SpanOptions
from protocol import Counts, Survey

REPORTS = 1_000_000
SURVEY = Survey.from_dict(
    {
        "name": "refit",
        "mechanism": "public-x",
        "epsilon": 2.5,
        "response": {"name": "y", "low": 0, "high": 100},
        "features": [{"name": name, "low": 0, "high": 9, "step": 1} for name in "abcde"],
    }
)
SETTINGS = Settings({"model": "ald", "quantile": 0.3, "sigma": 4.0})


def reports(rng, size):
    x = {name: rng.integers(10, size=size) for name in "abcde"}
    y = 30 + 4 * x["a"] - 2 * x["b"] + x["c"] + 0.5 * x["d"] + 5 * rng.gamma(3, size=size)
    return Counts.from_codes(randomise(SURVEY, y, x, rng))


def rows(quick):
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder, Store(Path(folder, "store.db")) as store:
        store.add_counts(SURVEY, reports(rng, REPORTS), at=0)
        again = partial(refit, store, SURVEY, SETTINGS, SpanOptions())
        again()

        def after_more(measure):
            store.add_counts(SURVEY, reports(rng, REPORTS // 100), at=0)
            return measure(again)

        warm, cold = interleave(
            lambda: after_more(seconds),
            lambda: seconds(lambda: SETTINGS.fit(SURVEY, store.counts(SURVEY))),
            repeats=3 if quick else 15,
        )
        yield Row(
            "`ald` refit and checkpoint after 1% more reports: 10⁶ in 100,000 cells",
            "reading every cell and fitting from scratch, storing nothing",
            ratios(cold, warm),
            target=3,
            peak_mb=after_more(peak_mb),
            detail=f"{median(warm) * 1e3:.0f} ms against {median(cold) * 1e3:.0f} ms",
        )
