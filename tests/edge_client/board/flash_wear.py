"""Count littlefs's block erases for answering, and its writes for doing nothing."""

import json
import sys

import vfs
from flash import formatted

from edge_client import AlreadyAnswered, Device, Survey

CYCLES = 500
X = {"load": 4, "fuel": "gas"}
flash, driver = formatted("littlefs")
vfs.mount(driver(flash), "/flash")
survey, now = Survey(sys.argv[1]), [1_800_000_000]
device = Device("/flash/state", 1, CYCLES + 1, clock=lambda: now[0])
for _ in range(CYCLES):
    now[0] += 1
    device.record(survey, 50, X)
    device.flush(len)
    flash.changes = []

device.flush(len)
try:
    device.record(survey, 50, X)
except AlreadyAnswered:
    print(
        json.dumps({"erases_per_cycle": flash.erases / CYCLES, "idle_writes": len(flash.changes)})
    )
