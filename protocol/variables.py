"""What a survey asks about: one response and any number of features."""

import math
import unicodedata
from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from protocol.errors import suggestion

MAX_BOUND = 1e30  # Differences of bounds must stay finite on a board with 32-bit floats.
MAX_GRID_POINTS = 100_000
_DIRECTION_OVERRIDES = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def fold(text: str) -> str:
    """The form in which names are compared when case and stray spaces should not matter."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def check_distinct(names: Iterable[str], kind: str) -> None:
    """Refuse names that a data file could not tell apart."""
    seen: set[str] = set()
    for name in names:
        if fold(name) in seen:
            raise ValueError(f"the {kind} {name!r} appears twice (case and spaces do not count)")
        seen.add(fold(name))


def _plain_text(text: str) -> str:
    if not 0 < len(text) <= 100 or text != text.strip():
        raise ValueError(f"{text!r} must be 1 to 100 characters, with no space at either end")
    for character in text:
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or (
            character in _DIRECTION_OVERRIDES
        ):
            raise ValueError(f"{text!r} holds the control character {character!r}")
    return unicodedata.normalize("NFC", text)  # The form that firmware's own strings will have.


def _level_as_text(level: object) -> object:
    return str(level) if type(level) is int else level


Name = Annotated[str, Field(strict=True), AfterValidator(_plain_text)]
Level = Annotated[Name, BeforeValidator(_level_as_text)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]


class Table(BaseModel):
    """A frozen table of a survey file, which answers a misspelt key with the right one."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {suggestion(str(key), cls.model_fields)}")
        return table


def _check_bounds(low: float, high: float) -> None:
    if not low < high:
        raise ValueError(f"low ({low:g}) must be less than high ({high:g})")
    if max(abs(low), abs(high)) > MAX_BOUND or high - low < 1 / MAX_BOUND:
        raise ValueError("the bounds do not fit a device's 32-bit floats: choose other units")


class Response(Table):
    """The private value y, and the bounds that it is clipped to."""

    name: Name
    low: Number
    high: Number
    thresholds: Annotated[int, Field(strict=True, ge=2, le=4096)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_bounds(self.low, self.high)
        return self


class Column(NamedTuple):
    """One regressor: a numeric feature, or the indicator (bounds 0 and 1) of one level."""

    term: str
    feature: str
    level: str | None
    low: float
    high: float


class Feature(Table):
    """One part of x: numeric, with bounds and (if public) a step, or categorical, with levels."""

    name: Name
    low: Number | None = None
    high: Number | None = None
    step: Annotated[Number, Field(gt=0)] | None = None
    levels: tuple[Level, ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.levels is not None:
            if (self.low, self.high, self.step) != (None, None, None):
                raise ValueError("give either levels, or low and high, not both")
            if len(self.levels) < 2:
                raise ValueError("levels needs at least two entries")
            check_distinct(self.levels, "level")
        elif self.low is None or self.high is None:
            raise ValueError("give both low and high, or else levels")
        else:
            _check_bounds(self.low, self.high)
            if self.step is not None:
                _check_step(self.low, self.high, self.step)
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """Low and high of a numeric feature; 0 and 1, an indicator's, for a categorical one."""
        return (0.0, 1.0) if self.low is None or self.high is None else (self.low, self.high)

    @property
    def size(self) -> int:
        """How many values a public feature can take."""
        if self.levels is not None:
            return len(self.levels)
        if self.step is None:
            raise ValueError(f"the feature {self.name!r} is private, so it has no grid")
        low, high = self.bounds
        return round((high - low) / self.step) + 1

    @property
    def values(self) -> NDArray[Any]:
        """The values that a public feature can take: its levels, or its grid points."""
        if self.levels is not None:
            return np.array(self.levels, dtype=object)
        return tidy(np.linspace(*self.bounds, self.size))

    def nearest(self, numbers: NDArray[np.float64]) -> NDArray[np.int64]:
        """Where each number's nearest grid point lies in `values`, with halves going upward."""
        low, high = self.bounds
        assert self.step is not None
        steps = (np.clip(numbers, low, high) - low) / self.step
        return np.minimum((steps + (0.5 + 1e-9)).astype(np.int64), self.size - 1)

    @property
    def columns(self) -> tuple[Column, ...]:
        """The regressors that the feature gives. The first level is the baseline and has none."""
        if self.levels is None:
            return (Column(self.name, self.name, None, *self.bounds),)
        return tuple(
            Column(f"{self.name}[{level}]", self.name, level, *self.bounds)
            for level in self.levels[1:]
        )


def _check_step(low: float, high: float, step: float) -> None:
    steps = (high - low) / step
    if steps >= MAX_GRID_POINTS:
        raise ValueError(
            f"step {step:g} makes more than {MAX_GRID_POINTS:,} grid points: choose a larger one"
        )
    if round(steps) < 1 or abs(steps - round(steps)) > 1e-6:
        raise ValueError(
            f"step {step:g} does not divide the range from {low:g} to {high:g}; "
            f"high = {low + math.ceil(steps) * step:.12g} would fit"
        )


def tidy(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Grid points without binary rounding residue, so that 0.1 + 0.2 prints as 0.3."""
    decimals = 13 - math.floor(math.log10(np.abs(points).max()))
    return np.array([round(point, decimals) + 0.0 for point in points.tolist()])
