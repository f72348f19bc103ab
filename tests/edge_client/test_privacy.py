"""The device's exact output probabilities, found by running it, and the bound e^ε on their ratio.

The code is a step function of each random word. Bisection finds the steps, which cut the space of
words into boxes with one code each; a code's probability is the volume of its boxes.
"""

import json
import math
import random
from collections import Counter
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from edge_client import Device, Survey
from edge_client.randomiser import randomise
from edge_client.storage import Memory
from tests.edge_client.support import MECHANISMS, X, chosen_words, server_survey, survey

LAST = 2**32 - 1
NAN, INF = math.nan, math.inf
WORDS = {"public-x": 2, "threshold": 3, "private-x": 8, "moments": 3}
RESPONSES = [40, 110, 40.001, 57.3, 75, 109.999, -1e300, INF, -INF, NAN, None, "high", 10**400]
PRIVATE_READINGS = [
    (40, {"load": 0, "fuel": "gas"}),
    (110, {"load": 10, "fuel": "oil"}),
    (40, {"load": 0, "fuel": "wood"}),
    (-INF, {"load": INF, "fuel": "coal"}),
    (57.3, {"load": 5, "fuel": "oil"}),
    (NAN, None),
]


def steps(function, low, high):
    """The words in (low, high] at which a function that never returns to a value changes."""
    if function(low) == function(high):
        return []
    if high - low == 1:
        return [high]
    middle = (low + high) // 2
    return steps(function, low, middle) + steps(function, middle, high)


def probabilities(survey, y, x):
    count, found, rng = WORDS[survey.mechanism], Counter(), random.Random(0)

    def code(*start):
        words[:] = [*start, *[0] * (count - len(start))]
        result = randomise(survey, y, x)
        assert not words, "every reading uses the same amount of randomness"
        return result

    def cut(box):
        corner = [low for low, _ in box]
        if len(box) == count:
            assert code(*corner) == code(*(high - 1 for _, high in box))
            assert code(*corner) == code(*(rng.randrange(*side) for side in box))
            found[code(*corner)] += math.prod(Fraction(high - low, 2**32) for low, high in box)
            return
        edges = [0, *steps(partial(code, *corner), 0, LAST), 2**32]
        for side in pairwise(edges):
            cut([*box, side])

    with chosen_words() as words:
        cut([])
    assert sum(found.values()) == 1
    return found


def largest_log_ratio(survey):
    readings = [(y, X) for y in RESPONSES] if survey.public else PRIVATE_READINGS
    laws = [probabilities(survey, y, x) for y, x in readings]
    assert all(law.keys() == laws[0].keys() for law in laws), "no code rules a reading out"
    ratio = max(max(law[c] for law in laws) / min(law[c] for law in laws) for c in laws[0])
    with localcontext(prec=60):
        return (Decimal(ratio.numerator) / ratio.denominator).ln()


@pytest.fixture
def single_precision(monkeypatch):
    """Manifests read as on a board whose floats have 32 bits. numpy keeps the results at 32."""
    monkeypatch.setattr(json, "loads", partial(json.loads, parse_float=np.float32))
    with np.errstate(over="ignore"):
        yield


@pytest.mark.parametrize("epsilon", [0.01, 0.3, 2.5, 100])
@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_no_output_is_more_than_e_to_the_epsilon_times_as_likely(mechanism, epsilon):
    loss = largest_log_ratio(survey(mechanism, epsilon=epsilon))
    assert loss <= min(Decimal(str(epsilon)), Decimal(epsilon))
    if epsilon < 100:
        assert loss > epsilon - 1e-7, "and the whole of ε is used"


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_the_bound_holds_with_32_bit_floats(mechanism, single_precision):
    table = server_survey(mechanism).to_dict()
    table["response"] |= {"low": 40.1, "high": 109.7}
    rounded = survey(mechanism, epsilon=0.3, response=table["response"])
    assert type(rounded.response.low) is np.float32
    assert float(np.float32(0.3)) > 0.3, "the float alone would give too little noise"
    assert largest_log_ratio(rounded) <= Decimal("0.3")


@pytest.mark.parametrize("bits", [1, 4, 21])
def test_with_32_bit_floats_the_flip_probability_is_never_too_low(bits, single_precision):
    features = [{"name": f"x{j}", "low": 0.5, "high": 1.5} for j in range(bits - 1)]
    manifest = server_survey("private-x", features=features).manifest
    rng = random.Random(1)
    spread = [0.01 * 10 ** rng.uniform(0, 4) for _ in range(500)]
    for epsilon in [0.01, 100, *spread, *(k / 10 for k in range(1, 300))]:
        rounded = Survey(manifest.replace(b'"epsilon":1,', b'"epsilon":%r,' % epsilon))
        with localcontext(prec=60):
            p = 1 / (1 + (Decimal(epsilon) / bits).exp())
            assert 0 <= Decimal(rounded.flip_limit) / 2**32 - p < Decimal("5e-10"), epsilon


def test_limits_given_as_32_bit_floats_mean_their_digits():
    device = Device(Memory(), max_epsilon=np.float32(0.7), budget=np.float32(0.7))
    device.record(survey(epsilon=0.7), 50, X)
    assert device.remaining == 0


def debiased(law, code, p):
    """The mean on [-1, 1] of what the bit of this code's cell stood for."""
    ones = law[code | 1] / (law[code | 1] + law[code & ~1])
    return float(2 * ones - 1) / (1 - 2 * p)


def test_public_x_is_unbiased_for_the_clipped_response():
    p = server_survey().flip_probability
    for y, expected in [(40, -1), (57.5, -0.5), (110, 1), (500, 1), (None, 0)]:
        law = probabilities(survey(), y, X)
        assert debiased(law, min(law), p) == pytest.approx(expected, abs=1e-6)


def test_threshold_draws_evenly_and_asks_whether_y_is_above():
    server = server_survey("threshold")
    for y in (41, 66.25, 66.26, 109):
        law = probabilities(survey("threshold"), y, X)
        cells = np.array(sorted({code >> 1 for code in law}))
        assert len(cells) == 4
        for cell, t in zip(cells, server.layout.describe(cells)["threshold"], strict=True):
            assert law[2 * cell] + law[2 * cell + 1] == Fraction(1, 4)
            mean = debiased(law, 2 * cell, server.flip_probability)
            assert mean == pytest.approx(1 if y > t else -1, abs=1e-6)


READINGS_ON_THE_UNIT_SCALE = [
    (92.5, {"load": 2, "fuel": "wood"}, [-0.6, -1, 1, 0.5]),
    (NAN, {"load": "hot", "fuel": "coal"}, [0, -1 / 3, -1 / 3, 0]),
]


@pytest.mark.parametrize(("y", "x", "values"), READINGS_ON_THE_UNIT_SCALE)
def test_private_x_flips_each_column_independently(y, x, values):
    p = server_survey("private-x").flip_probability
    for code, chance in probabilities(survey("private-x"), y, x).items():
        signs = [1 if bit == "1" else -1 for bit in f"{code:04b}"]
        each = [(1 + sign * v * (1 - 2 * p)) / 2 for sign, v in zip(signs, values, strict=True)]
        assert chance == pytest.approx(math.prod(each), abs=1e-7)


@pytest.mark.parametrize(("y", "x", "values"), READINGS_ON_THE_UNIT_SCALE)
def test_moments_is_unbiased_for_each_product(y, x, values):
    server, v = server_survey("moments"), [1, *values]
    law = probabilities(survey("moments"), y, x)
    assert len(law) == 2 * server.layout.count
    for cell, (i, j) in enumerate(server.layout.pairs):
        assert law[2 * cell] + law[2 * cell + 1] == pytest.approx(1 / server.layout.count, abs=1e-9)
        expected = 2 * v[i] ** 2 - 1 if i == j else v[i] * v[j]
        assert debiased(law, 2 * cell, server.flip_probability) == pytest.approx(expected, abs=1e-6)
