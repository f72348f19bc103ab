"""A reading becomes a code, `cell * 2 + bit`, under ε-local differential privacy.

Each private bit is made in two stages. The first turns the reading into a bit, with floats; it
decides accuracy, and privacy does not depend on it. The second flips that bit if a fresh 32-bit
word is below `survey.flip_limit`. With p = flip_limit / 2³², either output then has a probability
between p and 1 - p whatever the reading, and (1 - p) / p ≤ e^ε. Under `private-x`, k + 1 such bits
take ε/(k+1) each. All else in a code is a public feature or a draw that ignores the reading.

A private value never raises an error, and never changes how much randomness is drawn.
"""

import os
import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping
    from typing import Any

    from .survey import Survey, Variable

    Features = Mapping[str, object] | None


def randomise(survey: "Survey", y: object, x: "Features" = None) -> int:
    """The code for one reading. It keeps no ledger: firmware calls `Device.record` instead.

    Raises ValueError if a public feature is missing or unusable.
    """
    return _MECHANISMS[survey.mechanism](survey, y, x)


def _public_x(survey: "Survey", y: object, x: "Features") -> int:
    return _grid_point(survey, x) * 2 + _bit_flip(survey, _scaled(survey.response, y))


def _threshold(survey: "Survey", y: object, x: "Features") -> int:
    response, bins = survey.response, survey.thresholds
    drawn = _draw(bins)
    threshold = response.low + (drawn + 0.5) * (response.high - response.low) / bins
    above = 1 if _private(response, y) > threshold else -1
    return (_grid_point(survey, x) * bins + drawn) * 2 + _bit_flip(survey, above)


def _private_x(survey: "Survey", y: object, x: "Features") -> int:
    code = 0
    for value in _columns(survey, y, x):
        code = code * 2 + _bit_flip(survey, value)
    return code


def _moments(survey: "Survey", y: object, x: "Features") -> int:
    values = [1.0] + _columns(survey, y, x)
    cell = rest = _draw(survey.pairs)
    i = 0
    while survey.partners[i] + rest >= len(values):
        rest -= len(values) - survey.partners[i]
        i += 1
    j = survey.partners[i] + rest
    product = values[i] * values[j]
    return cell * 2 + _bit_flip(survey, 2 * product - 1 if i == j else product)


_MECHANISMS = {
    "public-x": _public_x,
    "threshold": _threshold,
    "private-x": _private_x,
    "moments": _moments,
}


def _bit_flip(survey: "Survey", value: float) -> int:
    """Round a value in [-1, 1] to a bit at random, then flip the bit with probability p."""
    rounding, flipping = struct.unpack("<II", os.urandom(8))
    # 24 bits of the first word, which a 32-bit float holds exactly.
    bit = rounding >> 8 < (value + 1) * 0x800000
    return 1 if bit != (flipping < survey.flip_limit) else 0


def _draw(count: int) -> int:
    """A whole number below `count`, each with the same chance to within 2⁻³²."""
    word: int = struct.unpack("<I", os.urandom(4))[0]
    return word * count >> 32


def _clipped(variable: "Variable", value: "Any") -> "float | None":
    """The value inside the variable's bounds, or None if it is not a number."""
    try:
        if value <= variable.low:
            return variable.low
        if value < variable.high:
            return float(value)
        if value >= variable.high:
            return variable.high
    except Exception:
        pass
    return None


def _level(levels: "list[str]", value: object) -> "int | None":
    """The position of the value among the levels, or None. The number 3 is the level "3"."""
    try:
        return None if value is None else levels.index(str(value))
    except Exception:
        return None


def _lookup(x: "Any", name: str) -> object:
    try:
        return x[name]
    except Exception:
        return None


def _private(variable: "Variable", value: object) -> float:
    clipped = _clipped(variable, value)
    return (variable.low + variable.high) / 2 if clipped is None else clipped


def _scaled(variable: "Variable", value: object) -> float:
    return 2 * (_private(variable, value) - variable.low) / (variable.high - variable.low) - 1


def _columns(survey: "Survey", y: object, x: "Features") -> "list[float]":
    """The private columns and then y, each on [-1, 1]."""
    values = []
    for feature in survey.features:
        value = _lookup(x, feature.name)
        if feature.levels:
            level = _level(feature.levels, value)
            other = 2 / feature.size - 1 if level is None else -1.0
            for position in range(1, feature.size):
                values.append(1.0 if position == level else other)
        else:
            values.append(_scaled(feature, value))
    values.append(_scaled(survey.response, y))
    return values


def _grid_point(survey: "Survey", x: "Features") -> int:
    """The public features' positions as the digits of one number, the first feature highest."""
    point = 0
    for feature in survey.features:
        value = _lookup(x, feature.name)
        position = None
        if feature.levels:
            position = _level(feature.levels, value)
        elif (clipped := _clipped(feature, value)) is not None:
            position = int((clipped - feature.low) / feature.step + 0.5 + 1e-9)
        if position is None:
            wanted = feature.levels or "a number"
            raise ValueError("the public feature %r is %r: give %s" % (feature.name, value, wanted))
        point = point * feature.size + min(position, feature.size - 1)
    return point
