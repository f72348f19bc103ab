"""The two kinds of error that users see: their input is wrong, or the work could not be done."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The call or its input is wrong. The message names the cause; the exit status is 2."""


class Failure(RuntimeError):
    """A right call could not be carried out. The message names the cause; the exit status is 1."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else the choices."""
    choices = {choice.casefold(): choice for choice in known}
    if nearest := get_close_matches(word.casefold(), choices, n=1):
        return f"did you mean {choices[nearest[0]]!r}?"
    listed = [repr(choice) for choice in choices.values()]
    if not listed:
        return "there are none to choose from"
    return "choose from " + ", ".join(listed[:20]) + (", ..." if len(listed) > 20 else "")
