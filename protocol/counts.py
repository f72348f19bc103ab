"""Counts: for each cell, how many reports came and how many of their bits were one."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from protocol.errors import InputError

Integers = NDArray[np.int64]


def _whole(values: ArrayLike, name: str) -> Integers:
    array = np.asarray(values)
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional")
    if array.dtype.kind not in "iub" and not (
        array.dtype.kind == "f" and np.all((np.abs(array) < 2**53) & (array == np.round(array)))
    ):
        raise InputError(f"{name} must hold whole numbers")
    whole = array.astype(np.int64)
    if whole.size and whole.min() < 0:
        raise InputError(f"{name} must not be negative")
    return whole


@dataclass(frozen=True, init=False, eq=False)
class Counts:
    """Three read-only arrays of one length, in order of cell, with no cell twice and none empty.

    The constructor takes rows in any order and adds up those of one cell. `Counts()` is empty.
    """

    cells: Integers
    n: Integers
    ones: Integers

    def __init__(self, cells: ArrayLike = (), n: ArrayLike = (), ones: ArrayLike = ()) -> None:
        cells, n, ones = _whole(cells, "cells"), _whole(n, "n"), _whole(ones, "ones")
        if not len(cells) == len(n) == len(ones):
            raise InputError("cells, n and ones must have the same length")
        if np.any(ones > n):
            raise InputError(f"cell {cells[np.argmax(ones > n)]} has more ones than reports")
        if not n.all():
            cells, n, ones = cells[n > 0], n[n > 0], ones[n > 0]
        if np.any(cells[1:] <= cells[:-1]):
            order = np.argsort(cells, kind="stable")
            cells = cells[order]
            starts = np.flatnonzero(np.diff(cells, prepend=-1))
            n, ones = np.add.reduceat(n[order], starts), np.add.reduceat(ones[order], starts)
            cells = cells[starts]
        self._hold(cells, n, ones)

    def _hold(self, cells: Integers, n: Integers, ones: Integers) -> None:
        for name, array in (("cells", cells), ("n", n), ("ones", ones)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @classmethod
    def from_codes(cls, codes: ArrayLike) -> Self:
        """The tally of reports, each given as `cell * 2 + bit`."""
        codes = _whole(codes, "codes")
        if len(codes) and codes.max() < 4 * len(codes):
            pairs = np.bincount(codes, minlength=(int(codes.max()) | 1) + 1).reshape(-1, 2)
            return cls(np.arange(len(pairs)), pairs[:, 0] + pairs[:, 1], pairs[:, 1])
        codes.sort()
        cells = codes >> 1
        first = np.ones(len(codes), dtype=bool)
        np.not_equal(cells[1:], cells[:-1], out=first[1:])
        (starts,) = first.nonzero()
        n = cells.searchsorted(cells[starts], side="right") - starts
        return cls._unchecked(cells[starts], n, np.add.reduceat(codes & 1, starts))

    @classmethod
    def _unchecked(cls, cells: Integers, n: Integers, ones: Integers) -> Self:
        """For arrays that already keep the rules."""
        counts = object.__new__(cls)
        counts._hold(cells, n, ones)
        return counts

    @property
    def total(self) -> int:
        """The number of reports."""
        return int(self.n.sum())

    def __len__(self) -> int:
        return len(self.cells)

    def __add__(self, other: "Counts") -> "Counts":
        large, small = sorted((self, other), key=len, reverse=True)
        places = np.searchsorted(large.cells, small.cells)
        known = large.cells.take(places, mode="clip") == small.cells
        cells, n, ones = large.cells, large.n.copy(), large.ones.copy()
        n[places[known]] += small.n[known]
        ones[places[known]] += small.ones[known]
        if not known.all():
            cells, n, ones = (
                np.insert(old, places[~known], new[~known])
                for old, new in zip((cells, n, ones), small._arrays(), strict=True)
            )
        return self._unchecked(cells, n, ones)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Counts) and all(
            map(np.array_equal, self._arrays(), other._arrays())
        )

    def _arrays(self) -> tuple[Integers, Integers, Integers]:
        return self.cells, self.n, self.ones
