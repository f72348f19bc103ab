"""Randomising and packing one report, beside the two calls that no client could do without."""

import os
from functools import partial

import msgpack

from benchmarks.timing import Row, interleave, peak_mb, ratios, seconds
from edge_client import Survey
from edge_client.frames import encode
from edge_client.randomiser import randomise
from tests import turbine

X = {"AT": 17.0, "AH": 80.0, "TEY": 133.0}


def _reports(survey, count):
    for _ in range(count):
        encode(survey.id, os.urandom(12), [randomise(survey, 71.2, X)])


def _bare(survey, count):
    for _ in range(count):
        msgpack.packb([1, survey.id, os.urandom(12), [3585]])


def rows(quick):
    count, repeats = (2_000, 5) if quick else (20_000, 15)
    for mechanism in ("public-x", "threshold", "private-x", "moments"):
        survey = Survey(turbine.survey(mechanism).manifest)
        ours, bare = partial(_reports, survey, count), partial(_bare, survey, count)
        times = interleave(partial(seconds, ours), partial(seconds, bare), repeats=repeats)
        yield Row(
            f"randomise and pack one report, turbine {mechanism}",
            "`os.urandom` plus `msgpack.packb`",
            ratios(*times),
            target=8,
            at_most=True,
            peak_mb=peak_mb(partial(_reports, survey, 100)),
            detail=f"{sorted(times[0])[repeats // 2] / count * 1e6:.1f} µs a report",
        )
