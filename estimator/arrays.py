"""Array types: plain ones, the one that is indexed by term, and checks on what users pass."""

import functools
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from protocol.errors import InputError, suggestion

Array = NDArray[np.float64]
Integers = NDArray[np.int64]


class ByTerm(np.ndarray[Any, np.dtype[np.float64]]):
    """A read-only array that also takes a term's name in place of its position.

    Slices, copies and the results of arithmetic are indexed by position only.
    """

    _terms: tuple[str, ...] = ()

    def __new__(cls, values: ArrayLike, terms: Sequence[str]) -> Self:
        array = np.array(values, dtype=float).view(cls)
        array._terms = tuple(terms)
        array.flags.writeable = False
        return array

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[self._positions(key)]

    def __contains__(self, item: object) -> bool:
        return item in (self._terms if isinstance(item, str) else np.asarray(self))

    def keys(self) -> tuple[str, ...]:
        """The terms, so that `dict(fit.params)` works."""
        return self._terms

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, or lists of them, by term."""
        return dict(zip(self._terms, self.tolist(), strict=True))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        return plain[()] if return_scalar else plain

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (np.asarray(self), self._terms)

    def __repr__(self) -> str:
        return repr(self.to_dict() if self._terms else np.asarray(self))

    def __str__(self) -> str:
        return repr(self) if self._terms else str(np.asarray(self))

    def _positions(self, key: Any) -> Any:
        if isinstance(key, tuple | list):
            return type(key)(map(self._positions, key))
        if not isinstance(key, str):
            return key
        if key not in self._terms:
            raise KeyError(f"there is no term {key!r}; {suggestion(key, self._terms)}")
        return self._terms.index(key)


def finite(values: Any, name: str) -> Array:
    """A user's numbers as floats, or an error that says which is not one."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None
    if not np.isfinite(array).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise InputError(f"{name} has a missing or infinite value in row {row + 1}")
    return array


def between(value: Any, name: str, low: float = 0.0, high: float = math.inf) -> float:
    """A user's option as a float strictly between two limits."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high:
            return number
    wanted = f"above {low:g}" if high == math.inf else f"strictly between {low:g} and {high:g}"
    raise InputError(f"{name} must be a number {wanted}, not {value!r}")


def gram(rows: Array, weights: Array) -> Array:
    """The weighted sum of outer products of the columns of `rows`, in bounded memory."""
    total = np.zeros((len(rows), len(rows)))
    if len(rows) <= 8 and len(weights) > 10_000:  # BLAS is slow at such flat matrix products.
        for i, row in enumerate(rows):
            total[i, : i + 1] = total[: i + 1, i] = rows[: i + 1] @ (row * weights)
        return total
    for part in blocks(len(weights)):
        total += (rows[:, part] * weights[part]) @ rows[:, part].T
    return total


def blocks(size: int) -> Iterator[slice]:
    """Slices that cover a long axis in pieces small enough for the processor's cache."""
    return (slice(start, start + 4096) for start in range(0, size, 4096))


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from handing a fit's temporary arrays back to the system after every step.

    Faulting them in again takes half the time of a fit on 100,000 cells. Once glibc has freed one
    block of nearly 32 MB, it keeps up to twice that. The block is never touched, so it is free.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
