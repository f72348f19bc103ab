"""All that runs on a device, from one source for CPython and MicroPython.

The privacy guarantee rests on four modules: `survey` reads ε, `randomiser` adds the noise, `ledger`
counts the spend, and `storage` keeps it. The transports, `http` and `mqtt`, load only if imported.
"""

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
