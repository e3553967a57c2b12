"""Prints pip constraints that hold each dependency to the lowest version that we allow.

python tests/platforms/lowest.py > constraints.txt
"""

import re
import tomllib
from pathlib import Path

TOOLS = ("dev", "bench")  # extras that no user installs


def floors():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = [each for name, each in project["optional-dependencies"].items() if name not in TOOLS]
    for requirements in (project["dependencies"], *extras):
        for requirement in requirements:
            if floor := re.match(r"([\w-]+)>=([\d.]+)", requirement):
                yield f"{floor[1]}=={floor[2]}"


if __name__ == "__main__":
    print(*floors(), sep="\n")
