"""All that runs on a device, from one source for CPython and MicroPython.

The privacy guarantee rests on four modules: `survey` reads ε, `randomiser` adds the noise, `ledger`
counts the spend, and `storage` keeps it. The transports, `http` and `mqtt`, load only if imported.
"""

import gc

# On a small MicroPython heap, collect often: otherwise loading the modules leaves it in fragments.
if hasattr(gc, "threshold") and gc.threshold() < 0 and gc.mem_free() < 100_000:  # type: ignore[attr-defined]
    gc.threshold(4096)

from .device import Device
from .errors import (
    AlreadyAnswered,
    BudgetSpent,
    ClockWrong,
    ManifestError,
    NotAllowed,
    Refused,
    Rejected,
    StateDamaged,
    StateFull,
    UnknownSurvey,
)
from .survey import Survey

__all__ = [
    "AlreadyAnswered",
    "BudgetSpent",
    "ClockWrong",
    "Device",
    "ManifestError",
    "NotAllowed",
    "Refused",
    "Rejected",
    "StateDamaged",
    "StateFull",
    "Survey",
    "UnknownSurvey",
]
