"""A manifest, checked by the device itself and reduced to what the randomiser needs."""

import hashlib
import json

from .epsilon import UNIT, billionths, flip_limit
from .errors import ManifestError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_MANIFEST_BYTES = 16_384
_MAX_COLUMNS = {"public-x": 256, "threshold": 256, "private-x": 20, "moments": 64}


def _require(holds: object, rule: str) -> None:
    if not holds:
        raise ValueError(rule)


def _whole(value: "Any", low: int, high: int) -> bool:
    return type(value) is int and low <= value <= high


def _check_keys(table: "Any", known: str) -> None:
    for key in table:
        _require(key in known.split(), "unknown key %r" % key)


class Variable:
    """The response or a feature. `size` counts its levels, or its grid points if it is public."""

    def __init__(self, table: "dict[str, Any]", public: bool) -> None:
        self.name: str = table["name"]
        self.levels: list[str] | None = table.get("levels")
        _require(type(self.name) is str, "a name must be text")
        if self.levels is not None:
            self.size = len(self.levels)
            _require(
                self.size > 1 and self.levels == [str(level) for level in self.levels],
                "levels must be two or more texts",
            )
            return
        self.low: float = table["low"] + 0.0
        self.high: float = table["high"] + 0.0
        low, high = self.low, self.high
        _require(-2e30 < low < high < 2e30, "bounds must be finite, with low below high")
        if public:
            step = self.step = table["step"] + 0.0
            # On a grid finer than the board's floats, the count of points could come out wrong.
            edge = max(-low, high)
            _require(edge + step / 16 > edge, "a step is too fine for these floats")
            self.size = round((high - low) / step) + 1
            _require(1 < self.size <= 100_001, "a step does not suit its bounds")


class Survey:
    """The survey in a manifest, as `onebit survey manifest` or the gateway gives it.

    `id`, `name`, `mechanism`, `epsilon`, `period` (seconds, or None), `response` and `features` are
    there to be read. Raises ManifestError.
    """

    def __init__(self, manifest: "bytes | str") -> None:
        manifest = (manifest.encode() if isinstance(manifest, str) else bytes(manifest)).strip()
        self.id = hashlib.sha256(manifest).digest()[:8]
        try:
            self._read(manifest)
        except KeyError as error:
            raise ManifestError("bad manifest: the key %s is missing" % error) from None
        except (ValueError, TypeError, AttributeError, ArithmeticError, RuntimeError) as error:
            raise ManifestError("bad manifest: %s" % error) from None

    def _read(self, manifest: bytes) -> None:
        _require(len(manifest) <= MAX_MANIFEST_BYTES, "too long")
        _require(
            manifest.startswith(b'{"epsilon":') and manifest[11:12].isdigit(),
            "not as `onebit survey manifest` writes it",
        )
        table = json.loads(manifest)
        _require(table["version"] == 1, "this client reads version 1")
        _check_keys(table, "epsilon features mechanism name period response version window")

        # ε is read from its digits, because a float may have been rounded up. The limits, the
        # spend and the noise all come from this one number.
        self.cost = billionths(manifest[11 : manifest.find(b",")].decode())
        _require(self.cost >= UNIT // 100, "epsilon is below 0.01")
        self.epsilon = self.cost / UNIT

        self.name: str = table["name"]
        self.period: int | None = table.get("period")
        _require(self.period is None or _whole(self.period, 1, 315_360_000), "period out of range")
        mechanism = self.mechanism = table["mechanism"]
        _require(mechanism in _MAX_COLUMNS, "unknown mechanism %r" % mechanism)
        self.public = mechanism in ("public-x", "threshold")

        _check_keys(table["response"], "name low high thresholds")
        self.response = Variable(table["response"], False)
        self.thresholds: int = 1
        if mechanism == "threshold":
            self.thresholds = table["response"]["thresholds"]
            _require(_whole(self.thresholds, 2, 4096), "thresholds out of range")

        self.features: list[Variable] = []
        # Under `moments`, entry i of (1, columns..., y) pairs with those from partners[i] on.
        self.partners = [1]
        cells = self.thresholds
        for entry in table["features"]:
            _check_keys(entry, "name low high step levels")
            feature = Variable(entry, self.public)
            self.features.append(feature)
            first = len(self.partners)
            if feature.levels:
                self.partners += [first + feature.size - 1] * (feature.size - 1)
            else:
                self.partners.append(first)
            if self.public:
                cells *= feature.size
        columns = len(self.partners) - 1
        _require(columns <= _MAX_COLUMNS[mechanism] and cells <= 1 << 32, "too many cells")
        self.pairs = sum(columns + 2 - first for first in self.partners)
        self.flip_limit = flip_limit(self.cost, columns + 1 if mechanism == "private-x" else 1)
