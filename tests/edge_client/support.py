"""Surveys, a settable clock and chosen random words, for the edge client's tests."""

import os
import struct
from contextlib import contextmanager
from unittest import mock

import protocol
from edge_client import Survey

MECHANISMS = ["public-x", "threshold", "private-x", "moments"]
X = {"load": 4, "fuel": "gas"}
TURBINE_X = {"AT": 17.0, "AH": 80, "TEY": 133}
DAY = 86_400
MIDNIGHT = 20_500 * DAY


def server_survey(mechanism="public-x", **changes):
    """A small survey with a numeric and a categorical feature, as the server holds it."""
    step = {"step": 2.5} if mechanism in ("public-x", "threshold") else {}
    bins = {"thresholds": 4} if mechanism == "threshold" else {}
    table = {
        "name": "boiler",
        "mechanism": mechanism,
        "epsilon": 1,
        "response": {"name": "y", "low": 40, "high": 110, **bins},
        "features": [
            {"name": "load", "low": 0, "high": 10, **step},
            {"name": "fuel", "levels": ["gas", "oil", "wood"]},
        ],
    }
    return protocol.Survey.from_dict(table | changes)


def survey(mechanism="public-x", **changes):
    """The same survey, as a device holds it."""
    return Survey(server_survey(mechanism, **changes).manifest)


class Clock:
    def __init__(self, now=MIDNIGHT):
        self.now = now

    def __call__(self):
        return self.now


def drain(device):
    """The frames that a flush sends."""
    frames = []
    device.flush(frames.append)
    return frames


@contextmanager
def chosen_words():
    """Make `os.urandom` hand out the 32-bit words that the test puts in the yielded list."""
    words = []

    def urandom(size):
        return struct.pack(f"<{size // 4}I", *(words.pop(0) for _ in range(size // 4)))

    with mock.patch.object(os, "urandom", urandom):
        yield words
