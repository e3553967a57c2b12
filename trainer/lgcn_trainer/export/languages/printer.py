"""What the languages that are written as text have in common."""

import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import ClassVar

import numpy as np

from lgcn_runtime.base.text import one_line
from lgcn_trainer.export.program import (
    Assign,
    Branch,
    Element,
    Expression,
    Kind,
    Loop,
    Number,
    Operation,
    Place,
    Product,
    Remark,
    Shift,
    Statement,
    Symbol,
    kind_of,
    terms,
)

INDENT = "    "
WIDTH = 100
# Counters for the loops that a Product or a Shift becomes.
ROW, COLUMN = (Symbol(name, Kind.WHOLE, Place.WORK, 0, "a loop's counter") for name in "mn")

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BINDING = {"or": 1, "and": 1, **dict.fromkeys(_COMPARISONS, 2), "+": 3, "-": 3, "*": 4, "/": 4}
_PREFIXES = ("not", "negative")
# Between the two signs of whatever opens or closes a comment or a pragma, and in a trigraph.
_COMMENT_MARKS = re.compile(r"(?<=[(/])(?=\*)|(?<=\*)(?=[)/])|(?<=/)(?=/)|(?<=\?)(?=\?)")


def comment_text(text: str) -> str:
    """`text`, unable to end a comment of C or Structured Text or to begin anything inside it."""
    return _COMMENT_MARKS.sub(" ", one_line(text).replace("{", "[").replace("}", "]"))


def real_text(value: float) -> str:
    """The fewest digits that give the same 32-bit real, always with a decimal point."""
    single = np.float32(value)
    if abs(single) < np.finfo(np.float32).tiny:  # compilers warn of these
        return "0.0"
    if 1e-4 <= abs(single) < 1e7:
        return np.format_float_positional(single, trim="0")
    return np.format_float_scientific(single, trim="0", exp_digits=1).upper()


def indented(lines: Iterable[str]) -> list[str]:
    return [INDENT + line if line else "" for line in lines]


def named_numbers(statements: Iterable[Statement]) -> list[Number]:
    found = {n.name: n for n in terms(statements) if isinstance(n, Number) and n.name}
    return sorted(found.values(), key=lambda number: (number.name.split("_")[0], number.value))


class Printer(ABC):
    """A subclass gives the words. Those of a block hold `{}` where a condition goes."""

    words: ClassVar[Mapping[str, str]]

    def name(self, symbol: Symbol) -> str:
        return symbol.name

    @abstractmethod
    def number(self, number: Number) -> str: ...

    def expression(self, value: Expression) -> str:
        match value:
            case Number():
                return self.number(value)
            case Symbol():
                return self.name(value)
            case Element(array, index):
                return f"{self.name(array)}[{self.expression(index)}]"
            case Operation(operator, (left, right)):
                first = self._operand(left, operator, is_first=True)
                return (
                    f"{first} {self.words.get(operator, operator)} {self._operand(right, operator)}"
                )
            case Operation(operator, (operand,)) if operator in _PREFIXES:
                return self.words.get(operator, "-") + self._operand(operand, operator)
        assert isinstance(value, Operation)
        return self.words[value.operator].format(self.expression(value.operands[0]))

    def _operand(self, value: Expression, outer: str, is_first: bool = False) -> str:
        text = self.expression(value)
        if not (isinstance(value, Operation) and value.operator in _BINDING):
            return f"({text})" if text.startswith("-") and not is_first else text
        binding, outer_binding = _BINDING[value.operator], _BINDING.get(outer, 9)
        # Reals are rounded, so a + (b + c) keeps its brackets. Mixed and/or get them for the eye.
        in_order = is_first and (kind_of(value) is not Kind.FLAG or value.operator == outer)
        bare = binding > outer_binding or (binding == outer_binding and in_order)
        return text if bare else f"({text})"

    def lines(self, statements: Iterable[Statement], depth: int = 0) -> list[str]:
        lines: list[str] = []
        before = None
        for statement in statements:
            if isinstance(statement, Remark) and lines and not isinstance(before, Remark):
                lines.append("")
            before = statement
            lines += self.statement(statement, depth)
        return lines

    def statement(self, statement: Statement, depth: int) -> list[str]:
        lines = []
        match statement:
            case Remark(text, is_heading=True):
                lines = self.comment(
                    f"==== {text} ".ljust(WIDTH - 10 - len(INDENT) * depth, "="), depth
                )
            case Remark(text):
                lines = self.comment(text, depth)
            case Assign(target, value):
                lines = self._line("assign", depth, self.expression(target), self.expression(value))
            case Branch(cases):
                for index, (condition, body) in enumerate(cases):
                    word = "else" if condition is None else "elif" if index else "if"
                    test = "" if condition is None else self.expression(condition)
                    lines += self._line(word, depth, test) + self.lines(body, depth + 1)
                lines += self._line("end if", depth)
            case Loop(counter, count, body):
                assert count > 1, "MatIEC runs FOR i := 0 TO 0 no time at all"
                lines = self._line("for", depth, self.name(counter), count, count - 1)
                lines += self.lines(body, depth + 1) + self._line("end for", depth)
            case Product(result, matrix, vector):
                row = ROW if result.size > 1 else Number(0)
                column = COLUMN if vector.size > 1 else Number(0)
                term = matrix[row * vector.size + column] * vector[column]
                inner: Statement = Assign(result[row], result[row] + term)
                for counter, count in ((COLUMN, vector.size), (ROW, result.size)):
                    inner = Loop(counter, count, [inner], True) if count > 1 else inner
                lines = self.statement(inner, depth)
            case Shift(array, places):
                last = array.size - 1
                move = Assign(array[last - ROW], array[last - places - ROW])
                lines = self.statement(Loop(ROW, array.size - places, [move], True), depth)
        return lines

    def comment(self, text: str, depth: int = 0) -> list[str]:
        """Lines of `text` that are too long are broken, and keep their indent."""
        start, end = self.words["comment"].split("{}")
        margin = INDENT * depth
        lines = []
        for line in map(comment_text, text.split("\n")):
            hanging = " " * (len(line) - len(line.lstrip()))
            room = WIDTH - len(margin + start + end)
            lines += textwrap.wrap(
                line, room, subsequent_indent=hanging + hanging, break_long_words=False
            ) or [""]
        lines[-1] += end
        rest = [(margin + " " * len(start) + line).rstrip() for line in lines[1:]]
        return [margin + start + lines[0], *rest]

    def noted(self, code: str, note: str) -> str:
        return f"{code:<40} " + self.words["comment"].format(comment_text(note))

    def wrapped(self, code: str, depth: int) -> list[str]:
        margin = INDENT * depth
        return textwrap.wrap(
            code, WIDTH, initial_indent=margin, subsequent_indent=margin + 2 * INDENT,
            break_long_words=False, break_on_hyphens=False,
        )  # fmt: skip

    def _line(self, word: str, depth: int, *parts: object) -> list[str]:
        return self.wrapped(self.words[word].format(*parts), depth)
