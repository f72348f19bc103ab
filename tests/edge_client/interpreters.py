"""Running the scripts in `board/` under MicroPython or CPython."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.services.programs import tool
from tests.turbine import ROOT

BOARD = Path(__file__).parent / "board"


def start_micropython(script, *arguments, heap="64K", library=ROOT):
    path = ":".join(map(str, [library, BOARD, ".frozen"]))
    return subprocess.Popen(
        [tool("micropython"), "-X", f"heapsize={heap}", BOARD / script, *map(str, arguments)],
        env={"MICROPYPATH": path},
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
