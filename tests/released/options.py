"""The subcommands and options of the four commands, taken from their own parsers."""

import argparse
import math
from unittest import mock

from tests.released.surface import command

COMMANDS = ("lgcn-train", "lgcn-runtime", "lgcn-deploy", "lgcn-sim")


class _Caught(BaseException):
    pass


def parser_of(name):
    def catch(parser, *_):
        raise _Caught(parser)

    with mock.patch.object(argparse.ArgumentParser, "parse_args", catch):
        try:
            done = command(name)
        except _Caught as caught:
            return caught.args[0]
    raise AssertionError(f"{name} parsed no arguments: {done}")


def option_facts():
    for name, action in _arguments():
        yield name
        if isinstance(action, argparse._SubParsersAction):
            continue
        yield f"{name} takes {'no value' if action.nargs == 0 else 'a value'}"
        if action.nargs in ("+", "*") or isinstance(action, argparse._AppendAction):
            yield f"{name} takes several"
        for choice in action.choices or ():
            yield f"{name} may be {choice}"
        # The others only stand for "not given".
        unset = action.default in (None, "", [], math.inf, argparse.SUPPRESS)
        if action.nargs != 0 and not unset and not name.endswith("rollback --to"):
            yield f"{name} defaults to {action.default}"


def required():
    return [name for name, action in _arguments() if action.required]


def _arguments():
    for name in COMMANDS:
        yield from _walk(name, parser_of(name))


def _walk(path, parser):
    place = 0
    for action in parser._actions:
        place += not action.option_strings
        for name in action.option_strings or [f"<{place}>"]:
            if name != "-h":
                yield f"{path} {name}", action
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                yield from _walk(f"{path} {name}", child)
