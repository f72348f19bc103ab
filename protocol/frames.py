"""Frames: the msgpack array `[1, survey_id, frame_id, [code, ...]]`, one or more back to back."""

from collections.abc import Sequence
from typing import NamedTuple

import msgpack

from protocol.errors import InputError

FRAME_VERSION = 1
SURVEY_ID_BYTES = 8
FRAME_ID_BYTES = 12
MAX_REPORTS_PER_FRAME = 10_000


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
