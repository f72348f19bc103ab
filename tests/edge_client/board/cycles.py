"""Answer the four turbine surveys in turn, flush each answer to the gateway, and watch the heap."""

import gc
import sys

from edge_client import Device
from edge_client.http import HttpTransport

url, state, cycles = sys.argv[1:]
http, now, heap = HttpTransport(url, "secret"), [1_800_000_000], [0] * 10
surveys = [http.survey(name) for name in ("public-x", "threshold", "private-x", "moments")]
x = http.assignment("public-x")
device = Device(state, 3, 30_000, clock=lambda: now[0])
for cycle in range(int(cycles)):
    now[0] += 1
    device.record(surveys[cycle % 4], 100, x)
    assert device.flush(http) == 1
    if (cycle + 1) % (int(cycles) // 10) == 0:
        gc.collect()
        heap[cycle * 10 // int(cycles)] = gc.mem_alloc()
print(heap)
