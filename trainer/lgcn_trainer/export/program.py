"""A language that is just large enough for the sensor, and that every controller can run.

It has 32-bit reals, whole numbers and flags, arrays of one dimension, `if`, and loops of a fixed
length. Python's operators build its expressions, with `&`, `|` and `~` for and, or and not.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np
from numpy.typing import ArrayLike

from lgcn_runtime.network.history import Floats


class Kind(Enum):
    REAL = auto()
    WHOLE = auto()
    FLAG = auto()


class Place(Enum):
    """Where a variable lives. All that is kept from call to call starts at zero."""

    TABLE = auto()  # fixed at export
    GIVEN = auto()  # set by the caller
    WORK = auto()  # means nothing after the call
    STATE = auto()  # kept from call to call
    SHOWN = auto()  # kept, and there for the caller to read
    RETAINED = auto()  # kept over a power cut


class Expression:
    def __add__(self, other: "Operand") -> "Expression":
        return _binary("+", self, other)

    def __radd__(self, other: float) -> "Expression":
        return _binary("+", other, self)

    def __sub__(self, other: "Operand") -> "Expression":
        return _binary("-", self, other)

    def __rsub__(self, other: float) -> "Expression":
        return _binary("-", other, self)

    def __mul__(self, other: "Operand") -> "Expression":
        return _binary("*", self, other)

    def __rmul__(self, other: float) -> "Expression":
        return _binary("*", other, self)

    def __truediv__(self, other: "Operand") -> "Expression":
        return _binary("/", self, other)

    def __rtruediv__(self, other: float) -> "Expression":
        return _binary("/", other, self)

    def __lt__(self, other: "Operand") -> "Expression":
        return _binary("<", self, other)

    def __le__(self, other: "Operand") -> "Expression":
        return _binary("<=", self, other)

    def __gt__(self, other: "Operand") -> "Expression":
        return _binary(">", self, other)

    def __ge__(self, other: "Operand") -> "Expression":
        return _binary(">=", self, other)

    def equals(self, other: "Operand") -> "Expression":
        return _binary("==", self, other)

    def differs(self, other: "Operand") -> "Expression":
        return _binary("!=", self, other)

    def __and__(self, other: "Expression") -> "Expression":
        return Operation("and", (self, other))

    def __or__(self, other: "Expression") -> "Expression":
        return Operation("or", (self, other))

    def __invert__(self) -> "Expression":
        return Operation("not", (self,))

    def __neg__(self) -> "Expression":
        return Operation("negative", (self,))

    def __abs__(self) -> "Expression":
        return Operation("abs", (self,))

    def __bool__(self) -> bool:
        raise TypeError("an expression has no value yet; use Program.when")


Operand = Expression | float


@dataclass(frozen=True, eq=False)
class Number(Expression):
    """A Python float is a real, an int a whole number and a bool a flag. They do not mix."""

    value: float
    name: str = ""  # written in place of the value, and declared as a constant
    note: str = ""


@dataclass(frozen=True, eq=False)
class Symbol(Expression):
    name: str
    kind: Kind
    place: Place
    size: int  # 0 for a single value
    note: str
    values: Floats | None = None  # of a table

    def __getitem__(self, index: Operand) -> "Element":
        return Element(self, _expression(index))


@dataclass(frozen=True, eq=False)
class Element(Expression):
    array: Symbol
    index: Expression


@dataclass(frozen=True, eq=False)
class Operation(Expression):
    operator: str
    operands: tuple[Expression, ...]


def exp(value: Expression) -> Expression:
    return Operation("exp", (value,))


def sqrt(value: Expression) -> Expression:
    return Operation("sqrt", (value,))


def floor(value: Expression) -> Expression:
    """Of a real from 0 to 2e9, as a real."""
    return Operation("floor", (value,))


def kind_of(value: Expression) -> Kind:
    match value:
        case Number(bool()):
            return Kind.FLAG
        case Number(number):
            return Kind.WHOLE if isinstance(number, int) else Kind.REAL
        case Symbol(kind=kind) | Element(Symbol(kind=kind)):
            return kind
        case Operation("<" | "<=" | ">" | ">=" | "==" | "!="):
            return Kind.FLAG
    assert isinstance(value, Operation)
    return kind_of(value.operands[0])


def _expression(value: Operand) -> Expression:
    return value if isinstance(value, Expression) else Number(value)


def _binary(operator: str, first: Operand, second: Operand) -> Expression:
    left, right = _expression(first), _expression(second)
    assert kind_of(left) is kind_of(right), "Structured Text converts no number unasked"
    if isinstance(left, Number) and isinstance(right, Number) and operator in "+-*":
        a, b = left.value, right.value
        return Number({"+": a + b, "-": a - b, "*": a * b}[operator])
    neutral = {"+": 0, "-": 0, "*": 1}.get(operator)
    if isinstance(right, Number) and right.value == neutral and not right.name:
        return left
    if isinstance(left, Number) and left.value == neutral and not left.name and operator != "-":
        return right
    return Operation(operator, (left, right))


@dataclass(frozen=True)
class Remark:
    text: str
    is_heading: bool = False


@dataclass(frozen=True)
class Assign:
    target: Symbol | Element
    value: Expression


@dataclass(frozen=True)
class Branch:
    """The first case whose condition holds runs. The last may have None, for all else."""

    cases: list[tuple[Expression | None, list["Statement"]]]


@dataclass(frozen=True)
class Loop:
    counter: Symbol
    count: int
    body: list["Statement"]
    in_order: bool  # else no pass reads what another wrote, and they can run all at once


@dataclass(frozen=True)
class Product:
    """result[r] += Σ matrix[r·len(vector) + c] · vector[c], with a table for the matrix."""

    result: Symbol
    matrix: Symbol
    vector: Symbol


@dataclass(frozen=True)
class Shift:
    """Every element moves up by `places`. The last ones are lost, and the first ones stay."""

    array: Symbol
    places: int


Statement = Remark | Assign | Branch | Loop | Product | Shift


def terms(parts: Iterable[Statement | Expression | None]) -> Iterator[Symbol | Number]:
    """Every variable and number in `parts`, with repeats."""
    for part in parts:
        match part:
            case Symbol() | Number():
                yield part
            case Element(first, second) | Assign(first, second):
                yield from terms((first, second))
            case Operation(_, operands):
                yield from terms(operands)
            case Branch(cases):
                for condition, body in cases:
                    yield from terms((condition, *body))
            case Loop(counter, _, body):
                yield from terms((counter, *body))
            case Product(result, matrix, vector):
                yield from (result, matrix, vector)
            case Shift(array):
                yield array


@dataclass
class Program:
    """Collects variables, and the statements of routines that share them."""

    symbols: dict[str, Symbol] = field(default_factory=dict)
    matrices: dict[str, int] = field(default_factory=dict)  # tables in a Product, and their columns
    _body: list[Statement] = field(default_factory=list)
    _depth: int = 0

    def declare(
        self, name: str, place: Place, note: str, size: int = 0, kind: Kind = Kind.REAL
    ) -> Symbol:
        """Asked twice for one name, it gives the same variable."""
        symbol = self.symbols.setdefault(name, Symbol(name, kind, place, size, note))
        assert (symbol.kind, symbol.place, symbol.size) == (kind, place, size), name
        return symbol

    def work(self, name: str, note: str, size: int = 0, kind: Kind = Kind.REAL) -> Symbol:
        return self.declare(name, Place.WORK, note, size, kind)

    def table(self, name: str, note: str, values: ArrayLike) -> Symbol:
        """Of whole numbers if `values` are. A matrix is laid out row by row."""
        given = np.asarray(values).ravel()
        kind = Kind.REAL if given.dtype.kind == "f" else Kind.WHOLE
        symbol = Symbol(name, kind, Place.TABLE, len(given), note, given.astype(np.float64))
        assert symbol.size, f"{name} is empty"
        return self.symbols.setdefault(name, symbol)

    def placed(self, *places: Place) -> list[Symbol]:
        return [symbol for symbol in self.symbols.values() if symbol.place in places]

    def add(self, *statements: Statement) -> None:
        self._body.extend(statements)

    def remark(self, text: str) -> None:
        self.add(Remark(text))

    def heading(self, text: str) -> None:
        self.add(Remark(text, is_heading=True))

    def set(self, target: Symbol | Element, value: Operand) -> None:
        assert kind_of(target) is kind_of(_expression(value))
        self.add(Assign(target, _expression(value)))

    def let(self, name: str, note: str, value: Operand) -> Symbol:
        symbol = self.work(name, note, kind=kind_of(_expression(value)))
        self.set(symbol, value)
        return symbol

    def add_product(self, result: Symbol, matrix: Symbol, vector: Symbol) -> None:
        assert matrix.size == result.size * vector.size
        self.matrices[matrix.name] = vector.size
        self.add(Product(result, matrix, vector))

    def at_least(self, target: Symbol | Element, limit: Operand) -> None:
        """Controllers do not agree on MIN, MAX and LIMIT, so the language has none."""
        with self.when(target < limit):
            self.set(target, limit)

    def at_most(self, target: Symbol | Element, limit: Operand) -> None:
        with self.when(target > limit):
            self.set(target, limit)

    def clear(self, symbols: Iterable[Symbol]) -> None:
        by_size: dict[int, list[Symbol]] = {}
        for symbol in symbols:
            by_size.setdefault(symbol.size, []).append(symbol)
        for symbol in by_size.pop(0, ()):
            self.set(symbol, zero(symbol.kind))
        for size, arrays in by_size.items():
            with self.each(size) as index:
                for array in arrays:
                    self.set(array[index], zero(array.kind))

    @contextmanager
    def routine(self) -> Iterator[list[Statement]]:
        """Gives the list that receives the statements of the `with` block."""
        outer, self._body = self._body, []
        yield self._body
        self._body = outer

    @contextmanager
    def when(self, condition: Expression) -> Iterator[None]:
        self.add(Branch([]))
        with self.otherwise(condition):
            yield

    @contextmanager
    def otherwise(self, condition: Expression | None = None) -> Iterator[None]:
        """A further case of the `when` just before."""
        branch = self._body[-1]
        assert isinstance(branch, Branch)
        with self.routine() as body:
            yield
        branch.cases.append((condition, body))

    @contextmanager
    def each(self, count: int, *, in_order: bool = False) -> Iterator[Expression]:
        """Gives the counter, which runs from 0. A single pass is written as no loop."""
        assert count > 0
        if count == 1:
            yield Number(0)
            return
        counter = self.work("ijk"[self._depth], "a loop's counter", kind=Kind.WHOLE)
        self._depth += 1
        with self.routine() as body:
            yield counter
        self._depth -= 1
        self.add(Loop(counter, count, body, in_order))


def zero(kind: Kind) -> float:
    return {Kind.REAL: 0.0, Kind.WHOLE: 0, Kind.FLAG: False}[kind]
