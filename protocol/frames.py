"""Frames: the msgpack array `[1, survey_id, frame_id, [code, ...]]`, one or more back to back.

The decoder first finds where a frame ends without building anything, so a length that the bytes
do not bear out never leads to an allocation.
"""

from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack
import numpy as np

from protocol.errors import InputError

FRAME_VERSION = 1
SURVEY_ID_BYTES = 8
FRAME_ID_BYTES = 12
MAX_REPORTS_PER_FRAME = 10_000
MAX_CODE = 2**63 - 1
_MAX_FRAME_BYTES = 64 + 9 * MAX_REPORTS_PER_FRAME  # With every part in its widest encoding.
_SHORT_DATA = 56
_LONG_FRAME = 64
_CODES = "each code must be a whole number from 0 to 2**63 - 1"
_SHAPE = "expected the msgpack array [1, survey_id, frame_id, [code, ...]]"


class FrameError(InputError):
    """The bytes are not frames."""


class Frame(NamedTuple):
    """Reports for one survey, each as `cell * 2 + bit`, under an id that counts once."""

    survey_id: bytes
    frame_id: bytes
    codes: Sequence[int]

    def encode(self) -> bytes:
        """The frame's bytes on the wire."""
        return msgpack.packb([FRAME_VERSION, *self])


def decode_frames(data: bytes, *, packed: bool = False) -> list[Frame]:
    """The frames in an HTTP body, MQTT payload or Kafka record. One bad frame fails them all.

    Codes come as lists. With `packed`, those of long frames come as `array("Q")`.
    """
    if not data:
        raise FrameError("there are no frames: the data is empty")
    if len(data) < _SHORT_DATA:  # Most likely one frame, and too little to need the scanner's care.
        try:
            return [_decode(data, packed)]
        except (ValueError, TypeError, msgpack.UnpackException):
            pass
    scanner = msgpack.Unpacker(max_buffer_size=len(data))
    scanner.feed(data)
    frames: list[Frame] = []
    start = 0
    while start < len(data):
        try:
            scanner.skip()
            end = scanner.tell()
            frames.append(_decode(data[start:end], packed))
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            raise FrameError(f"frame {len(frames) + 1}, at byte {start}: {_cause(error)}") from None
        start = end
    return frames


def _cause(error: Exception) -> str:
    if isinstance(error, msgpack.OutOfData):
        return "the data ends before the frame does"
    if isinstance(error, UnicodeError):
        return "it holds a msgpack str: ids must be msgpack bin"
    return str(error) if isinstance(error, FrameError) else _SHAPE


def _decode(data: bytes, packed: bool) -> Frame:
    if len(data) > _MAX_FRAME_BYTES:
        raise FrameError(f"it is too long: a frame holds at most {MAX_REPORTS_PER_FRAME:,} reports")
    parts = msgpack.unpackb(data)
    if type(parts) is not list or not parts or type(parts[0]) is not int:
        raise FrameError(_SHAPE)
    if parts[0] != FRAME_VERSION:
        raise FrameError(f"it has format version {parts[0]}; this release reads {FRAME_VERSION}")
    _, survey_id, frame_id, codes = parts
    if type(survey_id) is not bytes or len(survey_id) != SURVEY_ID_BYTES:
        raise FrameError(f"the survey id must be {SURVEY_ID_BYTES} bytes, as msgpack bin")
    if type(frame_id) is not bytes or len(frame_id) != FRAME_ID_BYTES:
        raise FrameError(f"the frame id must be {FRAME_ID_BYTES} bytes, as msgpack bin")
    if type(codes) is not list or not 0 < len(codes) <= MAX_REPORTS_PER_FRAME:
        raise FrameError(f"the codes must be an array of 1 to {MAX_REPORTS_PER_FRAME:,} reports")
    if packed and len(codes) >= _LONG_FRAME:
        return Frame(survey_id, frame_id, _pack(codes))
    for code in codes:
        if type(code) is not int or not 0 <= code <= MAX_CODE:
            raise FrameError(_CODES)
    return Frame(survey_id, frame_id, codes)


def _pack(codes: list[Any]) -> Sequence[int]:
    """The same check of each code, without a Python step for each."""
    try:
        packed = array("Q", codes)
    except (TypeError, OverflowError):
        raise FrameError(_CODES) from None
    # As signed numbers, those past MAX_CODE are negative; true and false have become 1 and 0.
    for place in (np.frombuffer(packed, np.int64) <= 1).nonzero()[0].tolist():
        if type(codes[place]) is not int or codes[place] > MAX_CODE:
            raise FrameError(_CODES)
    return packed
