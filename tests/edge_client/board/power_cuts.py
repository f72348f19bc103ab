"""Live once, then start again from the flash as it was before, and halfway through, each write."""

import json
import sys

import vfs
from flash import Flash, formatted

from edge_client import AlreadyAnswered, BudgetSpent, Device, StateDamaged, Survey

kind, manifest = sys.argv[1:]
surveys = [Survey(manifest.replace("boiler", name)) for name in "abcdef"]


def live(flash, on_send, on_record):
    vfs.mount(driver(flash), "/flash")
    try:
        device = Device("/flash/state", 1, 5)
        for k, survey in enumerate(surveys):
            try:
                device.record(survey, 50, {"load": 4, "fuel": "gas"})
                on_record(survey.id)
            except (AlreadyAnswered, BudgetSpent):
                pass
            if k == 0 or k > 3:  # So that the record outgrows littlefs's inline files.
                device.flush(on_send)
    finally:
        vfs.umount("/flash")


first, driver = formatted(kind)
image, sends, records = bytearray(first.data), [], []
live(
    first,
    lambda frame: sends.append((len(first.changes), frame)),
    lambda survey_id: records.append((len(first.changes), survey_id)),
)

found = {"cuts": 0, "damaged": 0, "wrong": 0, "lost": 0}
for done, (address, data) in enumerate(first.changes):
    for size in (0, len(data) // 2):
        flash = Flash(first.block, len(image) // first.block)
        flash.data[:] = image
        flash.change(address, data[:size])
        sent = [frame for when, frame in sends if when <= done]
        recorded = [survey_id for when, survey_id in records if when <= done]
        found["cuts"] += 1
        try:
            live(flash, sent.append, recorded.append)
        except (StateDamaged, OSError):
            found["damaged"] += 1
        answered = {frame[4:12] for frame in sent}
        found["wrong"] += len(answered) > 5 or len(set(sent)) != len(answered)
        found["lost"] += not set(recorded) <= answered
    image[address : address + len(data)] = data
print(json.dumps(found))
