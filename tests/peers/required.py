"""Independent peers are optional on a developer's machine, and required in CI."""

import os
import shutil
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent


def program(name):
    """The path of an installed program."""
    return shutil.which(name) or _absent(f"{name} is not installed")


def node_module(name):
    """The path of `node`, given that scripts in this folder can require the module."""
    if not (FOLDER / "node_modules" / name).is_dir():
        _absent(f"{name} is not installed; in tests/peers run: npm install --no-package-lock")
    return program("node")


def _absent(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)
