import json
import random
import tracemalloc
from pathlib import Path

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

import protocol
from protocol import Frame, FrameError
from protocol.batches import decode_batch
from protocol.frames import MAX_CODE, MAX_REPORTS_PER_FRAME, decode_frames

VECTORS = json.loads((Path(protocol.__file__).parent / "vectors.json").read_text("utf-8"))
SURVEY_ID, FRAME_ID = b"surveyid", b"frame-id-012"
HEAD = Frame(SURVEY_ID, FRAME_ID, [0]).encode()[:-2]
OPENING = HEAD[:4]

# Ids that hold a frame's opening bytes are what could mislead the batch decoder.
pieces = st.sampled_from([OPENING, b"\xc4\x0c\x91\x00"]) | st.binary(min_size=4, max_size=4)
codes = st.sampled_from([7, 8, 16, 32, 63]).flatmap(lambda bits: st.integers(0, 2**bits - 1))
frames = st.builds(
    Frame,
    st.tuples(pieces, pieces).map(b"".join),
    st.tuples(pieces, pieces, pieces).map(b"".join),
    st.lists(codes, min_size=1, max_size=1)
    | st.lists(codes, min_size=1, max_size=4).map(lambda few: few * len(few) ** 3),
)
bodies = st.lists(frames, min_size=1, max_size=4).map(
    lambda each: b"".join(map(Frame.encode, each))
)


def check_batch_agrees(payloads):
    """The batch decoder must give what the plain one does, errors included."""
    expected, owners, errors = [], [], {}
    for position, payload in enumerate(payloads):
        try:
            found = decode_frames(payload)
        except FrameError as error:
            errors[position] = str(error)
            continue
        assert decode_frames(b"".join(map(Frame.encode, found))) == found
        expected += found
        owners += [position] * len(found)
    batch, batch_errors = decode_batch(payloads)
    assert batch.frames() == expected
    assert batch.payloads.tolist() == owners
    assert {position: str(error) for position, error in batch_errors.items()} == errors
    return len(errors)


@pytest.mark.parametrize("vector", VECTORS["frames"])
def test_vectors(vector):
    data = bytes.fromhex(vector["bytes"])
    ids = bytes.fromhex(vector["survey_id"]), bytes.fromhex(vector["frame_id"])
    frame = Frame(*ids, [int(code) for code in vector["codes"]])
    assert decode_frames(data) == decode_batch([data])[0].frames() == [frame]
    assert frame.encode() == data


@pytest.mark.parametrize("vector", VECTORS["bad_frames"], ids=lambda vector: vector["why"])
def test_bad_vectors(vector):
    assert check_batch_agrees([bytes.fromhex(vector["bytes"])]) == 1


@given(st.lists(frames, min_size=1, max_size=5))
def test_frames_back_to_back_round_trip(sent):
    assert decode_frames(b"".join(map(Frame.encode, sent))) == sent


@given(st.lists(bodies | st.binary(max_size=40), max_size=6))
def test_batches_agree_with_single_payloads(payloads):
    check_batch_agrees(payloads)


@given(st.lists(bodies, min_size=1, max_size=3), st.data())
def test_a_frame_split_between_payloads_is_not_joined(parts, data):
    whole = b"".join(parts)
    cut = data.draw(st.integers(0, len(whole)))
    check_batch_agrees([whole[:cut], whole[cut:]])


def test_wider_encodings_mean_the_same():
    wide = b"\xdc\x00\x04\xcc\x01\xc5\x00\x08" + SURVEY_ID + b"\xc6\0\0\0\x0c" + FRAME_ID
    wide += b"\xdd\0\0\0\x02\xcf" + (5).to_bytes(8) + b"\xd1\x01\x00"
    assert decode_frames(wide) == [Frame(SURVEY_ID, FRAME_ID, [5, 256])]
    assert check_batch_agrees([wide, HEAD + b"\x91\xce\0\0\0\x05"]) == 0


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"frames": []}, "expected the msgpack array"),
        ([1, SURVEY_ID, FRAME_ID], "expected the msgpack array"),
        ([1, SURVEY_ID, FRAME_ID, [1], 0], "expected the msgpack array"),
        ([True, SURVEY_ID, FRAME_ID, [1]], "expected the msgpack array"),
        ([2, "a newer shape"], "format version 2"),
        ([1, "surveyid", FRAME_ID, [1]], "survey id must be 8 bytes"),
        ([1, SURVEY_ID, FRAME_ID[1:], [1]], "frame id must be 12 bytes"),
        ([1, SURVEY_ID, FRAME_ID, b"\x01"], "array of 1 to 10,000"),
        ([1, SURVEY_ID, FRAME_ID, [0] * (MAX_REPORTS_PER_FRAME + 1)], "array of 1 to 10,000"),
        ([1, SURVEY_ID, FRAME_ID, [0] * 100_000], "at most 10,000 reports"),
    ],
)
def test_errors_name_the_frame_and_the_cause(parts, cause):
    with pytest.raises(FrameError, match=f"frame 2, at byte 28: .*{cause}"):
        decode_frames(HEAD + b"\x91\x01" + msgpack.packb(parts))


@pytest.mark.parametrize("length", [1, 500])
@pytest.mark.parametrize("bad", [True, False, None, -1, 1.0, "1", [1], MAX_CODE + 1])
def test_only_whole_numbers_are_codes(length, bad):
    data = Frame(SURVEY_ID, FRAME_ID, [5] * (length - 1) + [bad]).encode()
    assert "each code must be" in str(decode_batch([data])[1][0])
    assert check_batch_agrees([data]) == 1


def test_the_largest_frame_is_taken():
    frame = Frame(SURVEY_ID, FRAME_ID, [MAX_CODE] * MAX_REPORTS_PER_FRAME)
    assert decode_batch([frame.encode()])[0].frames() == [frame]


@pytest.mark.parametrize(
    "data",
    [
        HEAD + b"\xdd\xff\xff\xff\xff",
        HEAD + b"\xdd\x7f\xff\xff\xff" + bytes(100),
        b"\xc6\xff\xff\xff\xff" + bytes(100),
        b"\xdf\x7f\xff\xff\xff" + bytes(100),
        b"\xdc\xff\xff" * 30_000,
        b"\x91" * 90_000,
        b"\x91" * 1_000 + b"\x00",
        b"\xdd\x00\x0f\x00\x00" + b"\x90" * 0xF0000,
        OPENING * 25_000,
    ],
    ids=lambda data: data[:6].hex(),
)
def test_claimed_lengths_and_nesting_cause_no_large_allocation(data):
    tracemalloc.start()
    try:
        assert check_batch_agrees([data]) == 1
        assert tracemalloc.get_traced_memory()[1] < 8_000_000
    finally:
        tracemalloc.stop()


def test_fuzz():
    rng = random.Random(1)

    def mutant():
        data = bytearray()
        for _ in range(rng.randint(1, 3)):
            reports = [rng.getrandbits(rng.choice([7, 8, 16, 32]))] * rng.choice([1, 1, 1, 3, 70])
            data += Frame(rng.randbytes(8), rng.randbytes(12), reports).encode()
        for _ in range(rng.randint(0, 3)):
            start = rng.randrange(len(data) + 1)
            noise = rng.choice([rng.randbytes(1), bytes([rng.randint(0xC0, 0xDF)]), OPENING, b""])
            data[start : start + rng.choice([0, 1, 1, 1, 4])] = noise
        return bytes(data)

    refused = sum(check_batch_agrees([mutant() for _ in range(100)]) for _ in range(300))
    assert 5_000 < refused < 25_000
