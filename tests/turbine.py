"""Where the gas turbine data is: `ONEBIT_TURBINE_DATA`, `data/gas-turbine`, or beside the checkout.

Kaya, Tüfekci and Uzun (2019), UCI Machine Learning Repository, doi:10.24432/C5WC95, CC BY 4.0.
"""

import os
from pathlib import Path

import numpy as np

from protocol import Survey

ROOT = Path(__file__).parent.parent
HOW_TO_GET = (
    "the turbine data is missing: download it from https://doi.org/10.24432/C5WC95 and unpack "
    "gt_*.csv into data/gas-turbine, or set ONEBIT_TURBINE_DATA to their folder"
)


def files():
    """The five yearly CSV files. Raises FileNotFoundError, with how to get them."""
    folders = [ROOT / "data/gas-turbine", ROOT.parent / "shared/data/gas-turbine"]
    if chosen := os.environ.get("ONEBIT_TURBINE_DATA"):
        folders = [Path(chosen)]
    for folder in folders:
        if found := sorted(folder.glob("gt_*.csv")):
            return found
    raise FileNotFoundError(HOW_TO_GET)


def columns():
    """All 36,733 records, as an array for each sensor."""
    table = np.concatenate([np.genfromtxt(path, delimiter=",", names=True) for path in files()])
    return {name: np.ascontiguousarray(table[name]) for name in table.dtype.names}


def survey_file(mechanism):
    return ROOT / f"examples/surveys/turbine-{mechanism}.toml"


def survey(mechanism, **changes):
    """The turbine survey for a mechanism, with any top-level keys changed."""
    return Survey.from_toml(survey_file(mechanism).read_bytes()).model_copy(update=changes)
