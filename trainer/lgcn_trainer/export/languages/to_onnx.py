"""The part of the sensor that needs no lab, as an ONNX graph.

The statements are followed with tensors in place of numbers. Every tensor has two axes: rows, and
lanes. An array has a lane for each element, and so has a single value inside a loop whose passes
run all at once. Both sides of a branch are computed, and one is chosen. A model that remembers
earlier rows is run by a Scan, a row at a time.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper

from lgcn_runtime.base.records import Quality
from lgcn_runtime.version import __version__
from lgcn_trainer.export import program as language
from lgcn_trainer.export.program import Kind, Place, Symbol
from lgcn_trainer.export.sensor.assembly import Estimator, describe_variable

_OPSET, _IR_VERSION = 13, 7  # of 2020, so that the runtimes in older controllers take it
_FLOAT, _INT = TensorProto.FLOAT, TensorProto.INT64
_OPERATORS: dict[str, tuple[str, Any]] = {
    "+": ("Add", np.add), "-": ("Sub", np.subtract), "*": ("Mul", np.multiply),
    "/": ("Div", np.divide), "<": ("Less", np.less), "<=": ("LessOrEqual", np.less_equal),
    ">": ("Greater", np.greater), ">=": ("GreaterOrEqual", np.greater_equal),
    "==": ("Equal", np.equal), "and": ("And", np.logical_and), "or": ("Or", np.logical_or),
    "not": ("Not", np.logical_not), "negative": ("Neg", np.negative), "abs": ("Abs", np.abs),
    "exp": ("Exp", np.exp), "sqrt": ("Sqrt", np.sqrt), "floor": ("Floor", np.floor),
}  # fmt: skip


@dataclass(frozen=True)
class _Tensor:
    name: str
    lanes: int


_Value = _Tensor | NDArray[Any]  # an array is known at export. Whole numbers are held as reals.


def _lanes(value: _Value) -> int:
    return value.lanes if isinstance(value, _Tensor) else value.shape[1]


def _known(values: Any) -> NDArray[Any]:
    array = np.asarray(values)
    return array.astype(bool if array.dtype == bool else np.float32).reshape(1, -1)


class _Graph:
    """Collects nodes. What is known at export is worked out here, and becomes no node."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._nodes: list[onnx.NodeProto] = []
        self._constants: dict[object, TensorProto] = {}

    def node(
        self, kind: str, lanes: int, *inputs: _Value, to_name: str = "", **more: Any
    ) -> _Tensor:
        output = to_name or f"{self._prefix}{kind}{len(self._nodes)}"
        self._nodes.append(helper.make_node(kind, [*map(self.name, inputs)], [output], **more))
        return _Tensor(output, lanes)

    def add(self, node: onnx.NodeProto) -> None:
        self._nodes.append(node)

    def name(self, value: _Value) -> str:
        if isinstance(value, _Tensor):
            return value.name
        key = (value.dtype, value.shape, value.tobytes())
        fresh = numpy_helper.from_array(value, f"{self._prefix}constant{len(self._constants)}")
        return str(self._constants.setdefault(key, fresh).name)

    def apply(self, operator: str, *operands: _Value) -> _Value:
        if operator == "!=":
            return self.apply("not", self.apply("==", *operands))
        kind, function = _OPERATORS[operator]
        if any(isinstance(operand, _Tensor) for operand in operands):
            return self.node(kind, max(map(_lanes, operands)), *operands)
        return _known(function(*operands))

    def choose(self, condition: _Value, yes: _Value, no: _Value, kind: Kind) -> _Value:
        if yes is no or (not isinstance(condition, _Tensor) and condition.all()):
            return yes
        if kind is Kind.FLAG:  # runtimes have no Where for these
            otherwise = self.apply("and", self.apply("not", condition), no)
            return self.apply("or", self.apply("and", condition, yes), otherwise)
        return self.node("Where", max(map(_lanes, (condition, yes, no))), condition, yes, no)

    def pick(self, value: _Value, lanes: NDArray[Any]) -> _Value:
        """The value's `lanes`. A value with one lane stands for any number of equal ones."""
        lanes = lanes.ravel().astype(np.int64)
        if _lanes(value) == 1 or np.array_equal(lanes, np.arange(_lanes(value))):
            return value
        if isinstance(value, _Tensor):
            return self.node("Gather", len(lanes), value, lanes, axis=1)
        return value[:, lanes]

    def widened(self, value: _Value, lanes: int) -> _Value:
        return value if _lanes(value) == lanes else self.apply("+", value, _known(np.zeros(lanes)))

    def finish(self, name: str, inputs: list[Any], outputs: list[Any]) -> onnx.GraphProto:
        """Without the nodes and constants that no output needs."""
        needed, kept = {output.name for output in outputs}, []
        for node in reversed(self._nodes):
            if needed.intersection(node.output):
                needed.update(node.input)
                kept.append(node)
        constants = [each for each in self._constants.values() if each.name in needed]
        return helper.make_graph(kept[::-1], name, inputs, outputs, constants)


class _Tracer:
    def __init__(self, graph: _Graph, values: dict[Symbol, _Value]) -> None:
        self.graph, self.values = graph, values
        self._mask: _Value | None = None  # inside a loop that runs all at once: the lanes that run
        self._written: dict[Symbol, _Value] = {}  # there, the lanes that set each single value

    def value(self, expression: language.Expression) -> _Value:
        graph = self.graph
        match expression:
            case language.Number(number):
                return _known(number)
            case Symbol(values=None):
                return self.values.setdefault(expression, _known(language.zero(expression.kind)))
            case Symbol(values=table):
                return _known(table)
            case language.Element(array, index):
                lanes, source = self.value(index), self.value(array)
                if not isinstance(lanes, _Tensor):
                    return graph.pick(source, lanes)
                places = graph.node("Cast", lanes.lanes, lanes, to=_INT)
                source = graph.widened(source, array.size)
                return graph.node("GatherElements", lanes.lanes, source, places, axis=1)
        assert isinstance(expression, language.Operation)
        return graph.apply(expression.operator, *map(self.value, expression.operands))

    def run(self, statements: Iterable[language.Statement]) -> None:
        graph = self.graph
        for statement in statements:
            match statement:
                case language.Assign(target, value):
                    self._assign(target, self.value(value))
                case language.Branch(cases):
                    self._branch(cases)
                case language.Loop(counter, count, body, in_order=True):
                    for index in range(count):
                        self.values[counter] = _known(index)
                        self.run(body)
                case language.Loop():
                    self._all_at_once(statement)
                case language.Product(result, matrix, vector):
                    factors = _known(matrix.values).reshape(result.size, -1).T.copy()
                    rows = graph.widened(self.value(vector), vector.size)
                    product = graph.node("MatMul", result.size, rows, factors)
                    self.values[result] = graph.apply("+", self.value(result), product)
                case language.Shift(array, places):
                    lanes = np.arange(array.size)
                    lanes[places:] -= places
                    self.values[array] = graph.pick(self.value(array), lanes)

    def _assign(self, target: Symbol | language.Element, value: _Value) -> None:
        graph, mask = self.graph, _known(True) if self._mask is None else self._mask
        if isinstance(target, Symbol):
            self.values[target] = graph.choose(mask, value, self.value(target), target.kind)
            before = self._written.get(target)
            self._written[target] = mask if before is None else graph.apply("or", before, mask)
            return
        array, places = target.array, self.value(target.index)
        assert not isinstance(places, _Tensor), "where a value goes must be known at export"
        sources = np.full(array.size, -1)
        sources[places.ravel().astype(int)] = np.arange(places.size)
        changed, sources = _known(sources >= 0), sources.clip(0)
        mask = graph.pick(mask, sources)
        changed_now = mask if changed.all() else graph.apply("and", mask, changed)
        value = graph.pick(value, sources)
        self.values[array] = graph.choose(changed_now, value, self.value(array), array.kind)

    def _branch(self, cases: list[tuple[language.Expression | None, list[Any]]]) -> None:
        if not cases:
            return
        graph, (test, body) = self.graph, cases[0]
        condition = _known(True) if test is None else self.value(test)
        if (mask := self._mask) is not None:
            self._mask = graph.apply("and", mask, condition)
            self.run(body)
            self._mask = graph.apply("and", mask, graph.apply("not", condition))
            self._branch(cases[1:])
            self._mask = mask
            return
        before = dict(self.values)
        self.run(body)
        chosen, self.values = self.values, before
        self._branch(cases[1:])
        for symbol in {**chosen, **self.values}:
            yes = chosen.get(symbol, _known(language.zero(symbol.kind)))
            self.values[symbol] = graph.choose(condition, yes, self.value(symbol), symbol.kind)

    def _all_at_once(self, loop: language.Loop) -> None:
        assert self._mask is None, "of two nested loops, one must run in order"
        graph, before = self.graph, dict(self.values)
        self._mask, self._written = _known(True), {}
        passes = self.values[loop.counter] = _known(np.arange(loop.count))
        self.run(loop.body)
        self._mask = None
        del self.values[loop.counter]
        # A single value ends as the last pass that set it left it.
        for symbol, written in self._written.items():
            if symbol.kind is Kind.FLAG:
                raise NotImplementedError(f"the flag {symbol.name} is set in a loop")
            setters = graph.choose(written, passes, _known(-1), Kind.REAL)
            last = graph.node("ReduceMax", 1, setters, axes=[1])
            own = graph.choose(
                graph.apply("==", passes, last), self.values[symbol], _known(0), Kind.REAL
            )
            found = graph.node("ReduceSum", 1, own, np.array([1]))
            old = before.get(symbol, _known(0))
            self.values[symbol] = graph.choose(
                graph.apply("<", last, _known(0)), old, found, Kind.REAL
            )


_OUTPUTS = {"estimate": _FLOAT, "quality": _INT, "reason": _INT}


def _info(name: str, shape: list[str | int], kind: int = _FLOAT) -> Any:
    return helper.make_tensor_value_info(name, kind, shape)


def _results(tracer: _Tracer, formula: Estimator, rows: _Tensor, prefix: str) -> None:
    """Runs the statements, and gives each output its name and a row for each of `rows`."""
    graph, symbols, count = tracer.graph, formula.program.symbols, len(formula.model.targets)
    tracer.run(formula.step)
    values = {name: tracer.value(symbols[name]) for name in _OUTPUTS}
    bad = graph.apply("==", values["quality"], _known(int(Quality.BAD)))
    values["estimate"] = graph.choose(bad, _known(np.nan), values["estimate"], Kind.REAL)
    height = graph.node("Gather", 1, graph.node("Shape", 1, rows), np.array([0]))
    shape = graph.node("Concat", 1, height, np.array([count]), axis=0)
    for name, kind in _OUTPUTS.items():
        whole = graph.node("Expand", count, values[name], shape)
        graph.node("Cast", count, whole, to=kind, to_name=prefix + name)


def _row_graph(formula: Estimator, given: dict[str, Symbol], size: int) -> onnx.GraphProto:
    """(state, one row) -> (state, its outputs)."""
    graph, values = _Graph("row_"), dict[Symbol, _Value]()
    for name, symbol in given.items():
        values[symbol] = graph.node(
            "Reshape", symbol.size or 1, _Tensor(f"row_{name}", 0), np.array([1, -1])
        )
    state = graph.node("Reshape", size, _Tensor("row_state", 0), np.array([1, -1]))
    start = 0
    for symbol in formula.state:
        part = graph.pick(state, start + np.arange(symbol.size or 1))
        values[symbol] = graph.apply(">", part, _known(0)) if symbol.kind is Kind.FLAG else part
        start += symbol.size or 1
    tracer = _Tracer(graph, values)
    _results(tracer, formula, state, "table_")
    parts = [
        graph.widened(graph.node("Cast", _lanes(value), value, to=_FLOAT), symbol.size or 1)
        for symbol in formula.state
        for value in [tracer.value(symbol)]
    ]
    graph.node("Concat", size, *parts, axis=1, to_name="table_next_state")
    for name in ("next_state", *_OUTPUTS):
        graph.node("Reshape", 0, _Tensor(f"table_{name}", 0), np.array([-1]), to_name=f"row_{name}")
    inputs = [_info(f"row_{name}", [s.size] if s.size else []) for name, s in given.items()]
    count = len(formula.model.targets)
    outputs = [_info(f"row_{name}", [count], kind) for name, kind in _OUTPUTS.items()]
    return graph.finish(
        "row", [_info("row_state", [size]), *inputs], [_info("row_next_state", [size]), *outputs]
    )


def onnx_file(formula: Estimator, name: str) -> bytes:
    model, graph = formula.model, _Graph("")
    given = {s.name: s for s in formula.program.placed(Place.GIVEN)}
    inputs = [_info(key, ["rows", s.size] if s.size else ["rows"]) for key, s in given.items()]
    outputs = [_info(key, ["rows", len(model.targets)], kind) for key, kind in _OUTPUTS.items()]
    if size := sum(symbol.size or 1 for symbol in formula.state):
        body = _row_graph(formula, given, size)
        results = ["next_state", *_OUTPUTS]
        graph.add(
            helper.make_node(
                "Scan", ["state", *given], results, body=body, num_scan_inputs=len(given)
            )
        )
        inputs.append(_info("state", [size]))
        outputs.append(_info("next_state", [size]))
    else:
        values: dict[Symbol, _Value] = {
            s: _Tensor(key, s.size)
            if s.size
            else graph.node("Unsqueeze", 1, _Tensor(key, 0), np.array([1]))
            for key, s in given.items()
        }
        _results(_Tracer(graph, values), formula, _Tensor("inputs", 0), "")
    file = helper.make_model(
        graph.finish(name, inputs, outputs),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="lightgcnet",
        producer_version=__version__,
        doc_string=formula.heading,
    )
    properties = {"checksum": formula.checksum}
    for word, variables in (("input", model.inputs), ("target", model.targets)):
        properties |= {f"{word} {i + 1}": describe_variable(v) for i, v in enumerate(variables)}
    helper.set_model_props(file, properties)
    data: bytes = file.SerializeToString()
    return data
