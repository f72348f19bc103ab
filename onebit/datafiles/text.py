"""Fields as text: what is blank or missing, and which of a survey's names a field spells."""

from collections.abc import Mapping
from contextlib import suppress

from protocol.variables import fold

Field = str | float
"""Text, or a number that a workbook holds as a number."""

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x00\x1a"))
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "-", "–", "—", "?", "."}
# Windows' own code pages, then the console's and the old Macintosh one.
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258)),
    *("cp874", "cp932", "cp936", "cp949", "cp950", "cp437", "cp850", "cp866", "mac-roman"),
)


class Ambiguous(Exception):
    """A field can be read in two ways. The message says which, and what settles it."""


def undecoded(field: Field) -> bool:
    """Whether the field holds bytes that were not UTF-8."""
    return isinstance(field, str) and any("\udc80" <= character <= "\udcff" for character in field)


def _as_code_page(field: str, code_page: str, errors: str = "strict") -> str:
    return field.encode("utf-8", "surrogateescape").decode(code_page, errors)


def shown(field: Field) -> str:
    """The field's text, trimmed. Bytes that were not UTF-8 are read as Windows-1252."""
    if not isinstance(field, str):
        return repr(field).removesuffix(".0")
    if not field.isascii() and undecoded(field):
        field = _as_code_page(field, "cp1252", "replace")
    return field.translate(_INVISIBLE).strip()


def is_missing(field: Field) -> bool:
    return shown(field).casefold() in _MISSING


def match(field: Field, names: Mapping[str, str]) -> str | None:
    """The name that the field spells, case and spaces aside. `names` is keyed by `fold`.

    A code page is never guessed: the field matches if, of all code pages, those that give one of
    the names agree on which.
    """
    if isinstance(field, float) or field.isascii() or not undecoded(field):
        return names.get(fold(shown(field)))
    found = set()
    for code_page in _CODE_PAGES:
        with suppress(UnicodeDecodeError, KeyError):
            found.add(names[fold(shown(_as_code_page(field, code_page)))])
    if len(found) > 1:
        raise Ambiguous(
            f"the text is not UTF-8, and could be {' or '.join(map(repr, sorted(found)))}: "
            "name the file's code page with --encoding"
        )
    return found.pop() if found else None
