"""ε as a whole number of billionths, and the flip probability that follows from it.

No float takes part, so every board charges and flips alike, and ten spends of 0.1 make exactly 1.
"""

UNIT = 1_000_000_000
WORD = 1 << 32


def billionths(decimal: str) -> int:
    """A number written in decimal, rounded down to billionths. Raises ValueError."""
    digits, _, exponent = decimal.lower().partition("e")
    whole, _, fraction = digits.partition(".")
    shift = 9 + int(exponent or "0") - len(fraction)
    if not (whole + fraction).isdigit() or abs(shift) > 400:
        raise ValueError(decimal)
    scale: int = 10 ** abs(shift)
    return int(whole + fraction) * scale if shift >= 0 else int(whole + fraction) // scale


def flip_limit(epsilon: int, bits: int) -> int:
    """How many of the 2³² random words flip a bit, when `bits` bits share `epsilon` billionths.

    Every term of the series for e^ε is rounded down and the quotient is rounded up, so the share
    of words is above p = 1/(1+e^ε), by about 2⁻³² at most. From ε = 23 on, it is one word.
    """
    one = term = 1 << 64
    growth = order = 0
    while term and growth < one * WORD:
        growth += term
        order += 1
        term = term * epsilon // (UNIT * bits * order)
    return one * WORD // (one + growth) + 1
