"""The vocabulary that ingestion and estimation share: surveys, cells, frames, counts. No I/O."""

from protocol.counts import Counts
from protocol.errors import Failure, InputError
from protocol.frames import Frame, FrameError, decode_frames
from protocol.survey import Survey, SurveyError

__all__ = [
    "Counts",
    "Failure",
    "Frame",
    "FrameError",
    "InputError",
    "Survey",
    "SurveyError",
    "decode_frames",
]
