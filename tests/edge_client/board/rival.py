"""One of four processes that try the same 150 surveys on one budget of 100, all at once."""

import gc
import json
import os
import sys
import time

from edge_client import AlreadyAnswered, BudgetSpent, Device, Survey

state, manifest, meeting = sys.argv[1:]
open(meeting + "/ready-" + os.urandom(4).hex(), "w").close()
for _ in range(30_000):
    if len(os.listdir(meeting)) >= 4:
        break
    time.sleep(0.001)

device, answered, frames = Device(state, 1, 100), [], []
for k in range(150):
    gc.collect()
    survey = Survey(manifest.replace("boiler", str(k)))
    try:
        device.record(survey, 50, {"load": 4, "fuel": "gas"})
        answered.append(survey.name)
    except (AlreadyAnswered, BudgetSpent):
        pass
    device.flush(lambda frame: frames.append(frame.hex()))
print(json.dumps({"answered": answered, "frames": frames}))
