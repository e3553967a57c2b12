"""The `lgcn-runtime` command, and what the other commands share with it.

Arguments and printing belong here; what a command does to a sensor is in `device`.
"""

from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    # Not at the top: the other commands import this package, and need none of the service.
    from lgcn_runtime.cli import command

    return command.main(argv)
