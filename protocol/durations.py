"""Spans of time as people write them: `30s`, `5m`, `12h`, `7d`, `2w`."""

import re

from protocol.errors import InputError

_SECONDS = {"w": 604_800, "d": 86_400, "h": 3_600, "m": 60, "s": 1}
MAX_SECONDS = 3_650 * _SECONDS["d"]


def parse_duration(text: str) -> int:
    """The number of seconds in a duration such as `5m`."""
    match = re.fullmatch(r"\s*([0-9]{1,12})\s*([wdhms])\s*", text)
    if not match:
        raise InputError(
            f"{text!r} is not a duration: write a whole number and s, m, h, d or w, such as '1d'"
        )
    seconds = int(match[1]) * _SECONDS[match[2]]
    if not 0 < seconds <= MAX_SECONDS:
        raise InputError(f"the duration {text!r} must lie between 1s and 3650d")
    return seconds


def format_duration(seconds: int) -> str:
    """The duration in the largest unit, up to days, that holds it exactly."""
    unit = next(unit for unit in "dhms" if seconds % _SECONDS[unit] == 0)
    return f"{seconds // _SECONDS[unit]}{unit}"
