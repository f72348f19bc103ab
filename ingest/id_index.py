"""An exact set of frame ids in memory, at 12 bytes each, that is asked about many ids at once.

An id is scrambled, one to one, into a 64-bit key and a 32-bit tail, so that keys seldom collide
even if a client's ids are not random. Keys are held in sorted runs. Neighbouring runs of like size
are merged, which keeps them few and in order of age, so that the oldest can be dropped whole.
"""

import secrets
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_HALVES = np.dtype([("head", "<u8"), ("tail", "<u4")])
_SMALL_RUN = 1 << 20
_LARGEST_SHARE = 8  # A merge needs room for a second copy, so no run outgrows 1/8 of the ids.


class Run(NamedTuple):
    """Ids in order of key."""

    keys: NDArray[np.uint64]
    tails: NDArray[np.uint32]


class IdIndex:
    """The ids numbered from `start` up to `end`, in the order in which they were added."""

    def __init__(self) -> None:
        self.start = self.end = 0
        self._expired = 0
        self._runs: list[Run] = []
        self._multiplier = np.uint64(secrets.randbits(64) | 1)

    def unseen(self, ids: NDArray[np.void]) -> tuple[NDArray[np.bool_], Run]:
        """Which ids are new, counting only the first of equal ones; and those, ready for `add`."""
        run, order = self._sorted(ids)
        new = np.ones(len(ids), dtype=bool)
        if (run.keys[1:] == run.keys[:-1]).any():
            ties = np.lexsort((order, run.tails, run.keys))
            run, order = Run(run.keys[ties], run.tails[ties]), order[ties]
            new[1:] = (run.keys[1:] != run.keys[:-1]) | (run.tails[1:] != run.tails[:-1])
        for old in self._runs:
            _strike_out(run, old, new)
        unseen = np.empty_like(new)
        unseen[order] = new
        return unseen, Run(run.keys[new], run.tails[new])

    def add(self, run: Run) -> None:
        """Add the ids that `unseen` gave."""
        if len(run.keys):
            self._runs.append(run)
            self.end += len(run.keys)
            self._compact()

    def load(self, ids: NDArray[np.void]) -> None:
        """Add ids without checking them."""
        self.add(self._sorted(ids)[0])

    def expire(self, count: int) -> None:
        """Let go of the ids numbered below `count`, as far as whole runs allow."""
        self._expired = count
        while self._runs and self.start + len(self._runs[0].keys) <= count:
            self.start += len(self._runs.pop(0).keys)
        if count > self.end:
            self.start = self.end = count

    def _sorted(self, ids: NDArray[np.void]) -> tuple[Run, NDArray[np.intp]]:
        halves = ids.view(_HALVES)
        keys = halves["head"] + halves["tail"] * self._multiplier
        order = keys.argsort()
        return Run(keys[order], halves["tail"][order]), order

    def _compact(self) -> None:
        runs = self._runs
        largest = max(_SMALL_RUN, (self.end - self.start) // _LARGEST_SHARE)
        lowest = 2 if self.start < self._expired else 1  # A run that is expiring takes no more ids.
        for i in range(len(runs) - 1, lowest - 1, -1):
            older, newer = len(runs[i - 1].keys), len(runs[i].keys)
            if older <= 4 * newer and older + newer <= largest:
                runs[i - 1 : i + 1] = [_merged(runs[i - 1], runs[i])]


def _strike_out(asked: Run, old: Run, new: NDArray[np.bool_]) -> None:
    """Clear `new` wherever the id that was asked about is in `old`."""
    places = old.keys.searchsorted(asked.keys)
    (open_,) = (old.keys.take(places, mode="clip") == asked.keys).nonzero()
    while len(open_):  # Goes round more than once only where different ids share a key.
        same = old.tails[places[open_]] == asked.tails[open_]
        new[open_[same]] = False
        open_ = open_[~same & (places[open_] + 1 < len(old.keys))]
        places[open_] += 1
        open_ = open_[old.keys[places[open_]] == asked.keys[open_]]


def _merged(first: Run, second: Run) -> Run:
    keys = np.concatenate([first.keys, second.keys])
    order = keys.argsort(kind="stable")  # Timsort: one pass over two sorted halves.
    return Run(keys[order], np.concatenate([first.tails, second.tails])[order])
