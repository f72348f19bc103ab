"""Reading and writing surveys and counts, inside a transaction that the caller holds."""

from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from ingest.database import Database
from protocol import Counts, Survey

END_OF_TIME = 253_402_300_800  # The year 10000, which dates cannot show.
_ROWS_A_STATEMENT = 100_000
_parse_manifest = lru_cache(maxsize=1024)(Survey.from_manifest)


class Registered(NamedTuple):
    """A survey's row. Its key is the revision that added it, so no key is ever used again."""

    key: int
    survey: Survey
    closed_at: float | None


def registered(database: Database, condition: str = "TRUE", *values: object) -> list[Registered]:
    """The surveys that meet an SQL condition."""
    rows = database.run(
        f"SELECT survey, manifest, closed_at FROM onebit_surveys WHERE {condition}", *values
    )
    return [Registered(key, _parse_manifest(manifest), closed) for key, manifest, closed in rows]


def add_counts(
    database: Database, entry: Registered, counts: Counts, at: float, revision: int
) -> None:
    """Add to the counts of the window that holds the time `at`."""
    if not len(counts):
        return
    start = int(at // entry.survey.window) * entry.survey.window
    database.run(
        "INSERT INTO onebit_windows AS old VALUES (?, ?, ?, ?) ON CONFLICT (survey, start)"
        " DO UPDATE SET reports = old.reports + excluded.reports, revision = excluded.revision",
        *(entry.key, start, counts.total, revision),
    )
    for first in range(0, len(counts), _ROWS_A_STATEMENT):
        part = slice(first, first + _ROWS_A_STATEMENT)
        table, values = database.table_of(counts.cells[part], counts.n[part], counts.ones[part])
        database.run(
            f"INSERT INTO onebit_counts AS old SELECT ?, ?, c0, c1, c2, ? FROM {table} WHERE TRUE"
            " ON CONFLICT (survey, start, cell) DO UPDATE SET n = old.n + excluded.n,"
            " ones = old.ones + excluded.ones, revision = excluded.revision",
            *(entry.key, start, revision, *values),
        )


def changed_counts(database: Database, key: int, after: int, since: int, until: int) -> Counts:
    """The totals, over the windows that start in [since, until), of cells changed after `after`."""
    windows = "FROM onebit_windows WHERE survey = ? AND start >= ? AND start < ?"
    span = (key, since, until)
    ((number, first, latest),) = database.run(
        f"SELECT COUNT(*), MIN(start), MAX(revision) {windows}", *span
    )
    if not number or latest <= after:
        return Counts()
    if number == 1:
        rows = database.run(
            "SELECT cell, n, ones FROM onebit_counts"
            " WHERE survey = ? AND start = ? AND revision > ?",
            *(key, first, after),
        )
    else:
        # Naming the windows lets the primary key find the cells, and skip unchanged windows.
        cells = f"FROM onebit_counts WHERE survey = ? AND start IN (SELECT start {windows}"
        changed = f"AND cell IN (SELECT cell {cells} AND revision > ?) AND revision > ?)"
        rows = database.run(
            f"SELECT cell, CAST(SUM(n) AS BIGINT), CAST(SUM(ones) AS BIGINT) {cells})"
            f" {changed if after else ''} GROUP BY cell",
            *(key, *span),
            *((key, *span, after, after) if after else ()),
        )
    table = np.fromiter(chain.from_iterable(rows), np.int64, 3 * len(rows))
    return Counts(*table.reshape(-1, 3).T)
