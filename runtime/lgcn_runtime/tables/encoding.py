"""Bytes in whatever encoding a file was saved in, to UTF-8 with plain line ends."""

import codecs
import locale
import re
import unicodedata
from collections.abc import Sequence

from lgcn_runtime.base.errors import InputError

_MARKS = (  # UTF-32 comes first, because its mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Each code page with the bytes that begin its everyday letters; the first wins a tie.
_WIDE_PAGES = {
    "cp949": range(0xB0, 0xC9),
    "gbk": range(0xB0, 0xD8),
    "cp932": range(0x82, 0x99),
}
_SAMPLE_BYTES = 65536
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_FOREIGN_WORD = re.compile(r"[A-Za-z]*[^\x00-\x7f][^\x00-\x40\x5b-\x60\x7b-\x7f]*")
_COMMENT = re.compile(rb"(?:^|\s)#\s[^\r\n]*")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def to_utf8(
    data: bytes, encoding: str | None = None, expected: Sequence[str] = ()
) -> tuple[bytes, str]:
    """The text with `\\n` line ends, and the name of the encoding that it was read in.

    A code page does not announce itself. One that spells an `expected` name is taken, or else
    the one that gives the likeliest words. Numbers and dates are the same in all of them.
    """
    encoding = _unicode_form(data) or encoding
    data = data.removeprefix(codecs.BOM_UTF8)
    plain = not encoding and data.isascii()
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise InputError(f"is not whole {encoding} text; export it again") from None
    elif plain:
        encoding = "utf-8"
    else:
        data, encoding = _from_unmarked(data, expected)
    if len(_CONTROL.findall(data, 0, _SAMPLE_BYTES)) > min(len(data), _SAMPLE_BYTES) / 100:
        raise InputError("is not a text table; export it as CSV")
    if b"\r" in data:
        lone = re.search(rb"\r[^\r\n]", data)
        data = re.sub(rb"\r{0,2}\n|\r", b"\n", data) if lone else data.replace(b"\r", b"")
    if not plain:  # files were joined, or lines appended
        data = data.replace(b"\n" + codecs.BOM_UTF8, b"\n")
    # Fixed-width exports pad with NUL, and DOS programs end a file with Ctrl-Z.
    return data.replace(b"\0", b"").removesuffix(b"\x1a"), encoding


def _unicode_form(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 6 and min(even, odd) < max(even, odd) / 7:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_unmarked(data: bytes, expected: Sequence[str]) -> tuple[bytes, str]:
    try:
        data.decode()
    except UnicodeDecodeError:
        pass
    else:
        return data, "utf-8"
    found = re.search(rb"[\x80-\xff]", data)
    start = data.rfind(b"\n", 0, found.start() if found else 0) + 1
    sample = data[start : start + _SAMPLE_BYTES]
    sample = sample[: sample.rfind(b"\n") + 1] or sample
    as_utf8 = sample.decode(errors="surrogateescape")
    strays = len(_STRAY_BYTE.findall(as_utf8))
    if strays <= sum(c > "\x7f" for c in as_utf8) - strays:  # UTF-8 that an older program edited
        text = data.decode(errors="surrogateescape")
        mended = _STRAY_BYTE.sub(
            lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), text
        )
        return mended.encode(), "utf-8"
    pages = ("cp1252", "cp1250", "cp1251", *_WIDE_PAGES)
    page = max(pages, key=lambda page: _likelihood(sample, page, expected))
    # Korean's everyday letters lie within Chinese's. Only this computer's own page can tell.
    own = codecs.lookup(locale.getencoding()).name
    matters = not expected and not _COMMENT.sub(b"", sample).isascii()
    if page == "cp949" and own != page and matters and _likelihood(sample, "gbk", ()) == 1:
        if own != "gbk":
            raise InputError(
                "may be Chinese or Korean text; save it as UTF-8, "
                "or for a data file give --encoding gbk or cp949"
            )
        page = own
    return data.decode(page, "replace").encode(), page


def _likelihood(sample: bytes, page: str, expected: Sequence[str]) -> float:
    """The share of the words outside ASCII that look like words of the page's languages."""
    try:
        text = sample.decode(page)
    except UnicodeDecodeError:
        return -1.0
    if any(not name.isascii() and name.casefold() in text.casefold() for name in expected):
        return 2.0
    words = set(_FOREIGN_WORD.findall(text))
    return sum(_is_likely(word, page) for word in words) / max(1, len(words))


def _is_likely(word: str, page: str) -> bool:
    foreign = [c for c in word if not c.isascii()]
    if page in _WIDE_PAGES:
        return all(
            c.encode(page)[0] in _WIDE_PAGES[page] or unicodedata.category(c)[0] in "SPZ"
            for c in foreign
        )
    letters = [c for c in foreign if c.isalpha() and c not in "µº"]
    signs = [c for c in foreign if c not in letters]
    if any(c not in "°µº²³·±–—−€‰№’“”«»\xa0" for c in signs) or len(signs) > 2:
        return False
    if page == "cp1251" and letters:
        cased = word.islower() or word.istitle() or word.isupper()
        return cased and len(foreign) == len(word) and all("А" <= c <= "ё" for c in letters)
    return len(letters) <= max(1, 0.6 * len(word))
