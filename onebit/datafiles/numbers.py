"""Fields as numbers, with either decimal mark and any usual separator of thousands."""

import re

from onebit.datafiles.text import Field, shown

MARKS = ".,"
_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])(?:\d{{3}}(?P=gap))*\d{{3}}"
    digits = rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse(field: Field, mark: str) -> float | None:
    """The field's value under this decimal mark, or None if it has none."""
    if isinstance(field, float):
        return field
    text = shown(field).translate(_TYPOGRAPHY)
    found = _PATTERNS[mark].fullmatch(text)
    if not found:
        return None
    return float((text.replace(found["gap"], "") if found["gap"] else text).replace(mark, "."))


def is_number(field: Field) -> bool:
    return any(parse(field, mark) is not None for mark in MARKS)


def values_by_mark(field: Field) -> dict[str, float]:
    """The field's value under each decimal mark that gives it one."""
    return {mark: value for mark in MARKS if (value := parse(field, mark)) is not None}
