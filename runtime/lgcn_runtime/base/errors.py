"""Errors whose message is written for the user: the cause, and the remedy."""

from collections.abc import Iterable


class InputError(ValueError):
    """A file, option or key that the user must correct. Commands exit with 2."""


class ModelError(InputError):
    """A model that cannot be used."""


class OperationError(RuntimeError):
    """The input was in order but the work could not be done. Commands exit with 1."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest known one, or the choices."""
    from difflib import get_close_matches  # a running device has no need of it

    by_folded = {name.casefold(): name for name in known}
    if close := get_close_matches(word.strip().casefold(), by_folded, n=1):
        return f"did you mean {by_folded[close[0]]!r}?"
    names = [repr(name) for name in by_folded.values()]
    if not names:
        return "there are none"
    return "choose from " + ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
