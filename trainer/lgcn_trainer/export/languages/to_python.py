"""The sensor as Python functions, so that it runs with no compiler."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from lgcn_trainer.export.languages.printer import INDENT, Printer
from lgcn_trainer.export.program import (
    Kind,
    Number,
    Place,
    Product,
    Program,
    Shift,
    Statement,
    zero,
)


class _Python(Printer):
    words: ClassVar = {
        "assign": "{} = {}", "if": "if {}:", "elif": "elif {}:", "else": "else:", "end if": "",
        "for": "for {} in range({}):", "end for": "", "comment": "# {}", "not": "not ",
        "abs": "abs({})", "exp": "_exp({})", "sqrt": "_sqrt({})", "floor": "({}) // 1",
    }  # fmt: skip

    def number(self, number: Number) -> str:
        return repr(float(number.value) if isinstance(number.value, float) else number.value)

    def comment(self, text: str, depth: int = 0) -> list[str]:
        return []  # so none of a user's text is in what Python runs

    def wrapped(self, code: str, depth: int) -> list[str]:
        return [INDENT * depth + code]

    def statement(self, statement: Statement, depth: int) -> list[str]:
        match statement:
            case Product(result, matrix, vector):
                product = f"_{matrix.name}.dot({vector.name}) + {result.name}"
                return self.wrapped(f"{result.name} = _list({product})", depth)
            case Shift(array, places):
                return self.wrapped(f"{array.name}[{places}:] = {array.name}[:-{places}]", depth)
        return super().statement(statement, depth)


def load(
    program: Program, routines: Mapping[str, Sequence[Statement]], *, single: bool = False
) -> dict[str, Any]:
    """The program's variables at zero, by name, and each routine as a function that works on them.

    Reals are Python's, which is quicker; with `single` they have 32 bits as on a controller.
    """
    real: Callable[[Any], Any] = np.float32 if single else float
    to_list: Callable[[Any], list[Any]] = list if single else np.ndarray.tolist
    dtype = np.float32 if single else np.float64
    space: dict[str, Any] = {"_list": to_list}
    space["_exp"], space["_sqrt"] = (np.exp, np.sqrt) if single else (math.exp, math.sqrt)
    for symbol in program.symbols.values():
        nothing = real(0) if symbol.kind is Kind.REAL else zero(symbol.kind)
        if symbol.values is None:
            space[symbol.name] = [nothing] * symbol.size if symbol.size else nothing
        else:
            values = symbol.values.astype(dtype if symbol.kind is Kind.REAL else int)
            space[symbol.name] = to_list(values)
    for matrix, columns in program.matrices.items():
        space[f"_{matrix}"] = np.array(space[matrix], dtype).reshape(-1, columns)

    shared = ", ".join(
        s.name for s in program.symbols.values() if s.place is not Place.WORK or s.size
    )
    lines = []
    for name, body in routines.items():
        lines += [f"def {name}():", f"{INDENT}global {shared}", *_Python().lines(body, 1)]
    exec(compile("\n".join(lines), "<exported sensor>", "exec"), space)
    return space
