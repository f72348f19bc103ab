"""Surveys, a settable clock, chosen random words, and MicroPython, for the edge client's tests."""

import json
import os
import shutil
import struct
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest

import protocol
from edge_client import Survey
from tests.turbine import ROOT

MECHANISMS = ["public-x", "threshold", "private-x", "moments"]
X = {"load": 4, "fuel": "gas"}
TURBINE_X = {"AT": 17.0, "AH": 80, "TEY": 133}
DAY = 86_400
MIDNIGHT = 20_500 * DAY
BOARD = Path(__file__).parent / "board"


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


def tool(name, how="install the project's dev extra"):
    """The path of a program, or else a skip that says how to get it."""
    found = shutil.which(name, path=f"{Path(sys.executable).parent}{os.pathsep}{os.getenv('PATH')}")
    return found or pytest.skip(f"{name} is missing: {how}")


def start_micropython(script, *arguments, heap="64K", library=ROOT, cwd=None):
    path = ":".join(map(str, [library, BOARD, ".frozen"]))
    return subprocess.Popen(
        [tool("micropython"), "-X", f"heapsize={heap}", BOARD / script, *map(str, arguments)],
        env={"MICROPYPATH": path},
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def start_cpython(script, *arguments):
    return subprocess.Popen(
        [sys.executable, "-W", "error", BOARD / script, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def outcome(process):
    """The JSON on the last line that a script printed."""
    try:
        output, _ = process.communicate(timeout=200)
    finally:
        process.kill()
    assert process.returncode == 0, output
    return json.loads(output.splitlines()[-1])


def micropython(script, *arguments, **options):
    """Run a script from `board/` under MicroPython, and return its outcome."""
    return outcome(start_micropython(script, *arguments, **options))
