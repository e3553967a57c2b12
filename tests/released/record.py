"""Adds what the product does now to `facts/`. Run it at a release:

python -m tests.released.record
"""

import tempfile
from pathlib import Path

from tests.released import device, options, training
from tests.released.surface import FOLDER


def add(subject, facts):
    path = FOLDER / "facts" / f"{subject}.txt"
    known = {*facts, *(path.read_text().splitlines() if path.exists() else ())}
    typed = {fact.rpartition(": ")[0] for fact in known}  # such a line says that the key exists
    path.write_text("".join(f"{fact}\n" for fact in sorted(known - typed)))


def main():
    add("options", options.option_facts())
    add("required", options.required())
    with tempfile.TemporaryDirectory() as folder:
        add("training", training.training_facts(Path(folder)))
    with tempfile.TemporaryDirectory() as folder, device.running(Path(folder)) as site:
        add("opcua", device.node_facts(site))
        add("web", device.web_facts(site))
        add("administration", device.administration_facts(site))


if __name__ == "__main__":
    main()
