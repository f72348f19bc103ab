"""Why frames are not taken: one word for each cause, for HTTP, metrics and records set aside."""

from enum import Enum

from protocol import Survey


class Reason(Enum):
    """A cause, by the name that metrics and listings use."""

    MALFORMED = "malformed"
    UNAUTHORISED = "unauthorised"
    UNKNOWN_SURVEY = "unknown_survey"
    TOO_SLOW = "too_slow"
    CLOSED = "closed"
    TOO_LARGE = "too_large"
    CELL_OUT_OF_RANGE = "cell_out_of_range"
    NO_ASSIGNMENT = "no_assignment"
    RATE_LIMITED = "rate_limited"
    OVERLOADED = "overloaded"
    UNAVAILABLE = "unavailable"


class Refusal(Exception):
    """Frames were not taken. The message is fit to send to whoever sent them."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def unknown_survey(survey_id: bytes) -> Refusal:
    return Refusal(Reason.UNKNOWN_SURVEY, f"no survey has the id {survey_id.hex()}")


def closed(survey: Survey) -> Refusal:
    return Refusal(Reason.CLOSED, f"the survey {survey.name!r} is closed")


def cell_out_of_range(survey: Survey, cell: int) -> Refusal:
    return Refusal(
        Reason.CELL_OUT_OF_RANGE,
        f"cell {cell} is out of range: {survey.name!r} has cells 0 to {survey.layout.count - 1}",
    )
