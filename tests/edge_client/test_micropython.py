"""The client on real MicroPython, in a heap of 64 KB."""

import pytest

from tests import turbine
from tests.edge_client.interpreters import micropython
from tests.edge_client.support import MECHANISMS, server_survey

TRANSPORTS = {"http", "response", "net_micropython", "mqtt", "retry"}


def cycle(gateway, folder, cycles, library):
    surveys = [turbine.survey(m, name=m, period="1s") for m in MECHANISMS]
    for survey in surveys:
        gateway.store.add_survey(survey)
    heap = micropython("cycles.py", gateway.url, folder / "state", cycles, library=library)
    counts = [gateway.store.counts(survey) for survey in surveys]
    assert [one.total for one in counts] == [cycles // 4] * 4
    return heap, counts


def test_all_four_mechanisms_are_counted_from_source(gateway, fast_folder):
    cycle(gateway, fast_folder, 200, turbine.ROOT)


def test_ten_thousand_cycles_leave_the_heap_flat(gateway, fast_folder, compiled):
    heap, counts = cycle(gateway, fast_folder, 10_000, compiled)
    assert max(heap) - min(heap) <= 256, heap
    p = turbine.survey("public-x").flip_probability
    share = counts[0].ones.sum() / counts[0].total
    assert share == pytest.approx(p + (1 - 2 * p) * 60 / 70, abs=0.045)  # 5.6 standard errors.


def test_the_largest_default_state_fits_the_heap(fast_folder, compiled):
    manifest = server_survey().manifest.decode()
    assert micropython("full_state.py", fast_folder, manifest, library=compiled) == 256


def test_the_compiled_core_is_at_most_12_kb(compiled):
    core = [path for path in compiled.rglob("*.mpy") if path.stem not in TRANSPORTS]
    assert len(core) > 5
    assert sum(path.stat().st_size for path in core) <= 12_000
