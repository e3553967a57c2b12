"""The report's frame, as HTML. Every name and note passes through `escape`."""

import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from lgcn_runtime.version import __version__


def document(title: str, sections: Iterable[str]) -> str:
    title = escape(title)
    style = (files(__package__) / "report.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
        f"<title>{title}</title>\n<style>\n{style}</style></head>\n<body><h1>{title}</h1><main>\n"
        + "\n".join(sections)
        + f"\n</main><footer>Made by lightgcnet {__version__}</footer></body></html>\n"
    )


def section(title: str, body: str, explanation: str = "", style: str = "wide") -> str:
    """Nothing at all, if there is no body."""
    text = f'<p class="quiet">{escape(explanation)}</p>' if explanation else ""
    return body and f'<section class="{style}"><h2>{escape(title)}</h2>{text}{body}</section>'


def bullets(items: Sequence[str]) -> str:
    lines = "".join(f"<li>{escape(item)}</li>" for item in items)
    return lines and f"<ul>{lines}</ul>"


def with_unit(text: str, unit: str) -> str:
    return f"{text}, {unit}" if unit and f"({unit})" not in text else text


def unbroken(text: str, unit: str) -> str:
    """So that no line ends between a number and its unit."""
    return re.sub(rf"(?<=\d) (?={re.escape(unit)})", "\xa0", text) if unit else text
