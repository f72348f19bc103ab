import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol import Counts, InputError

CODES = st.lists(st.integers(0, 12) | st.integers(0, 2**63 - 1), max_size=40)


def as_dict(counts):
    return {
        cell: (n, ones)
        for cell, n, ones in zip(counts.cells.tolist(), counts.n, counts.ones, strict=True)
    }


@given(CODES)
def test_a_tally_equals_counting_by_hand(codes):
    counts = Counts.from_codes(codes)
    cells = [code // 2 for code in codes]
    assert as_dict(counts) == {
        cell: (cells.count(cell), codes.count(2 * cell + 1)) for cell in cells
    }
    assert counts.cells.tolist() == sorted(set(cells))
    assert counts.total == len(codes)


@given(CODES, CODES)
def test_counts_add(first, second):
    old, new = Counts.from_codes(first), Counts.from_codes(second)
    assert old + new == Counts.from_codes(first + second)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (([1], [2], [3]), "more ones than reports"),
        (([1], [2.5], [0]), "whole numbers"),
        (([-1], [2], [0]), "negative"),
        (([1, 2], [2], [0]), "same length"),
        (([[1]], [2], [0]), "one-dimensional"),
    ],
)
def test_impossible_counts_are_refused(arrays, cause):
    with pytest.raises(InputError, match=cause):
        Counts(*arrays)
