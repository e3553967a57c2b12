"""Keeps users' text as text in logs, terminals and spreadsheets."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def one_line(text: str) -> str:
    """`text` with line breaks and control characters written as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def as_cell(text: str) -> str:
    """`text` for a CSV cell, with an apostrophe first where a spreadsheet would run it."""
    return "'" + text if text.lstrip("' ").startswith(_FORMULA_STARTS) else text


def from_cell(cell: str) -> str:
    """The inverse of `as_cell`, so that our own CSV files read back with the same names."""
    return cell[1:] if cell.startswith("'") and as_cell(cell[1:]) == cell else cell


def name_key(name: str) -> str:
    """What two spellings of one column or tag name have in common: no case, no stray spaces."""
    return " ".join(name.split()).casefold()


def storable(text: str) -> str:
    """A file name that is not UTF-8 holds surrogates, which neither SQLite nor msgpack takes."""
    return text.encode(errors="backslashreplace").decode()
