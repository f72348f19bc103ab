"""Options that several commands share."""

from typing import Annotated

import typer

DEFAULT_STORE = "onebit.db"

StoreOption = Annotated[
    str, typer.Option("--store", metavar="PATH|URL", help="A SQLite path or a PostgreSQL URL.")
]
NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="A registered survey.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
