from itertools import product

import numpy as np

from protocol import Survey

AGE = {"name": "age", "low": 0, "high": 0.3}
SITE = {"name": "site", "levels": ["a", "b", "c"]}


def described(mechanism, features, **response):
    table = {"name": "s", "mechanism": mechanism, "epsilon": 1, "features": features}
    layout = Survey.from_dict(
        table | {"response": {"name": "y", "low": 0, "high": 8} | response}
    ).layout
    columns = layout.describe(np.arange(layout.count))
    return list(columns), list(zip(*(values.tolist() for values in columns.values()), strict=True))


def test_public_cells_count_through_the_grid_with_the_last_feature_fastest():
    names, rows = described("public-x", [AGE | {"step": 0.1}, SITE])
    assert names == ["age", "site"]
    assert rows == list(product([0, 0.1, 0.2, 0.3], "abc"))


def test_thresholds_are_the_midpoints_of_equal_bins():
    names, rows = described("threshold", [SITE], thresholds=4)
    assert names == ["site", "threshold"]
    assert rows == list(product("abc", [1, 3, 5, 7]))


def test_private_cells_are_one_bit_for_each_column():
    names, rows = described("private-x", [AGE, SITE])
    assert names == ["age", "site[b]", "site[c]"]
    assert rows == list(product([0, 1], repeat=3))


def test_moments_leave_out_the_products_that_add_nothing():
    _, rows = described("moments", [AGE, SITE])
    assert " ".join(name for (name,) in rows) == (
        "1*age 1*site[b] 1*site[c] 1*y age*age age*site[b] age*site[c] age*y site[b]*y site[c]*y"
    )
