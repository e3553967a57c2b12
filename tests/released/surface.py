"""What users can rely on, as lines of text. A change may add to them, but loses none.

The files in `facts/` were written by running the release: see `record.py`. The tests in this
folder use only commands, files, sockets and declared names, so they pass against it too.
"""

import contextlib
import io
import json
import os
import sys
from importlib.metadata import distribution
from pathlib import Path
from typing import NamedTuple
from unittest import mock

FOLDER = Path(__file__).parent
SAMPLES = FOLDER.parent / "samples"

_JSON_KINDS = {bool: "flag", int: "number", float: "number", str: "text", list: "list"}


def released(subject):
    return (FOLDER / "facts" / f"{subject}.txt").read_text().splitlines()


def assert_kept(subject, facts):
    lost = sorted(set(released(subject)) - set(facts))
    assert not lost, "released, and no longer so:\n" + "\n".join(lost)


class Done(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.out, self.err
        return json.loads(self.out)


def command(name, *args):
    """Run an installed command in this process, which spares it the seconds of its imports."""
    (entry,) = distribution("lightgcnet").entry_points.select(name=name)
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with (
        mock.patch.object(sys, "argv", [name, *map(str, args)]),
        mock.patch.dict(os.environ),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            code = entry.load()()
        except SystemExit as stop:
            code = stop.code
    return Done(code or 0, *(stream.buffer.getvalue().decode() for stream in (out, err)))


def json_facts(path, value):
    """Each key, and the kind of its value unless that is null."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from json_facts(f"{path}.{key}", item)
    elif value is not None:
        yield f"{path}: {_JSON_KINDS[type(value)]}"
        # Notes are sentences for people, and there may be none.
        if isinstance(value, list) and not path.endswith(".notes"):
            for item in value:
                yield from json_facts(f"{path}[]", item)


def outcome_facts(case, done):
    yield f"{case} exits with {done.code}"
    if done.out.startswith("{"):
        yield from json_facts(f"{case} json", done.json)


def csv_facts(case, text):
    """With their places, since scripts and spreadsheets also take columns by number."""
    names = text.lstrip("\ufeff").splitlines()[0].split(",")
    return [f"{case} column {place}: {name}" for place, name in enumerate(names, 1)]
