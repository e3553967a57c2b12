"""Weka's ARFF, and KEEL, which adds a few header lines to it."""

import re
from typing import NamedTuple

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.delimited import Delimited, delimit

_START = re.compile(rb"(?:\s*%[^\n]*\n)*+\s*@relation\b", re.IGNORECASE)
_ATTRIBUTE = re.compile(r"""\s*@attribute\s+(?:'([^']*)'|"([^"]*)"|([^\s{]+))""", re.IGNORECASE)


class Arff(NamedTuple):
    names: list[str]
    text: Delimited  # with the header's lines emptied
    line: int  # the first of the data


def as_arff(data: bytes) -> Arff | None:
    """None if this UTF-8 text is of another format."""
    if not _START.match(data):
        return None
    start = re.search(rb"(?im)^[ \t]*@data[ \t]*\n", data)
    if not start:
        raise InputError("has an ARFF header but no @data line")
    header = data[: start.end()].decode().split("\n")
    names = [m[1] or m[2] or m[3] or "" for line in header if (m := _ATTRIBUTE.match(line))]
    body = re.sub(rb"(?m)^[ \t]*%.*$", b"", data[start.end() :]).replace(b"'", b'"')
    if body.lstrip().startswith(b"{"):
        raise InputError("is sparse ARFF; save it in the plain form")
    if not names or not body.strip():
        raise InputError("has no rows of numbers")
    text = Delimited(body, ",") if b"," in body[:4096] else delimit(body)
    text = Delimited(b"\n" * (len(header) - 1) + text.data, text.separator, spaced=True)
    return Arff(names, text, len(header))
