"""Fill the outbox and the list of answered surveys to their limits, and send it all."""

import sys

from edge_client import Device, StateFull, Survey

state, manifest = sys.argv[1:]
device, sent = Device(state, 1, 1000), 0
for k in range(260):
    survey = Survey(manifest.replace("boiler", str(k)))
    try:
        if device.pending == 64:
            sent += device.flush(len)
        device.record(survey, 50, {"load": 4, "fuel": "gas"})
    except StateFull:
        pass
print(sent + device.flush(len))
