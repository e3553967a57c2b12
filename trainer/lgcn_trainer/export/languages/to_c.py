"""The sensor as C99: a header and a source file, with no heap, no globals and only math.h."""

import re
from collections.abc import Sequence
from typing import ClassVar

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import Quality
from lgcn_trainer.export.languages.names import Names
from lgcn_trainer.export.languages.printer import (
    COLUMN,
    INDENT,
    ROW,
    Printer,
    indented,
    named_numbers,
    real_text,
)
from lgcn_trainer.export.program import Kind, Number, Place, Statement, Symbol, terms
from lgcn_trainer.export.sensor.assembly import Calculation, describe_variable

_TYPES = {Kind.REAL: "float", Kind.WHOLE: "long", Kind.FLAG: "int"}
# With the export's folder among the include paths, NAME.h would be read in place of one of these.
_SYSTEM_HEADERS = re.compile(
    "assert|complex|ctype|errno|features|fenv|float|inttypes|limits|locale|(tg)?math|setjmp|signal"
    "|std(arg|bool|def|int|io|lib)|string|time|wchar|wctype",
    re.IGNORECASE,
)


class _C(Printer):
    words: ClassVar = {
        "assign": "{} = {};", "if": "if ({}) {{", "elif": "}} else if ({}) {{",
        "else": "}} else {{", "end if": "}}", "for": "for ({0} = 0; {0} < {1}; {0}++) {{",
        "end for": "}}", "comment": "/* {} */", "and": "&&", "or": "||", "not": "!",
        "abs": "fabsf({})", "exp": "expf({})", "sqrt": "sqrtf({})", "floor": "floorf({})",
    }  # fmt: skip

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix

    def name(self, symbol: Symbol) -> str:
        if symbol.place is Place.RETAINED:
            return f"state->retained.{symbol.name}"
        kept = symbol.place in (Place.STATE, Place.SHOWN) or symbol.name == "running_tag"
        return f"state->{symbol.name}" if kept else symbol.name

    def number(self, number: Number) -> str:
        if number.name:
            return f"{self.prefix}_{number.name}"
        value = number.value
        return f"{real_text(value)}f" if isinstance(value, float) else str(int(value))

    def declaration(self, symbol: Symbol) -> str:
        return f"{_TYPES[symbol.kind]} {symbol.name}" + (f"[{symbol.size}]" if symbol.size else "")

    def fields(self, symbols: Sequence[Symbol]) -> list[str]:
        return indented(self.noted(f"{self.declaration(s)};", s.note) for s in symbols)

    def table(self, symbol: Symbol) -> list[str]:
        assert symbol.values is not None
        values = symbol.values.astype(float if symbol.kind is Kind.REAL else int).tolist()
        numbers = " ".join(f"{self.number(Number(value))}," for value in values)
        rows = [INDENT + line.strip() for line in self.wrapped(numbers, 0)]
        return [
            *self.comment(symbol.note),
            f"static const {self.declaration(symbol)} = {{",
            *rows,
            "};",
        ]

    def function(
        self, head: str, body: Sequence[Statement], before: Sequence[str] = (),
        after: Sequence[str] = (),
    ) -> list[str]:  # fmt: skip
        code = self.lines(body, 1)
        local = [s for s in dict.fromkeys(terms(body)) if isinstance(s, Symbol)]
        local += [s for s in (ROW, COLUMN) if any(f"for ({s.name} = " in line for line in code)]
        declarations = [
            self.noted(f"{self.declaration(s)} = {'{0}' if s.size else 0};", s.note)
            for s in local
            if s.place is Place.WORK
        ]
        start = [*declarations, ""] if declarations else []
        return [head, "{", *indented([*start, *before]), *code, *indented(after), "}", ""]


def c_files(sensor: Calculation, name: str) -> dict[str, str]:
    if _SYSTEM_HEADERS.fullmatch(name):
        raise InputError(f"--name {name!r} would hide C's own {name.lower()}.h; try {name}_Sensor")
    c = _C(name)
    heads = {
        "init": f"void {name}_init({name}_state *state)",
        "step": f"int {name}_step({name}_state *state, const float *inputs, "
        "float elapsed_seconds, float *estimates)",
        "lab": f"void {name}_lab({name}_state *state, int target, float result, float age_seconds)",
        "resume": f"void {name}_resume({name}_state *state, const {name}_retained *saved, "
        "float off_seconds)",
        "running": f"void {name}_running({name}_state *state, float value)",
        "self_test": f"int {name}_self_test({name}_state *scratch)",
    }
    files = {f"{name}.h": _header(c, sensor, heads), f"{name}.c": _source(c, sensor, heads)}
    return {file: "\n".join(lines).rstrip() + "\n" for file, lines in files.items()}


def _header(c: _C, sensor: Calculation, heads: dict[str, str]) -> list[str]:
    name, model, program = c.prefix, sensor.model, sensor.program
    lines = [*c.comment(sensor.heading), f"#ifndef {name}_H", f"#define {name}_H", ""]
    lines += ["#ifdef __cplusplus", 'extern "C" {', "#endif", ""]
    lines += [f'#define {name}_CHECKSUM "{sensor.checksum}"']
    lines += [f"#define {name}_INPUTS {len(model.inputs)}"]
    lines += [f"#define {name}_TARGETS {len(model.targets)}", ""]

    lines += [*c.comment("Places in `inputs` and in `estimates`."), "enum {"]
    for word, variables in (("INPUT", model.inputs), ("TARGET", model.targets)):
        names = Names()
        for index, variable in enumerate(variables):
            unread = word == "INPUT" and index not in sensor.needed
            note = describe_variable(variable) + ("; not read" if unread else "")
            short = names.take(variable.name, f"{word.lower()}{index + 1}")
            lines.append(INDENT + c.noted(f"{name}_{word}_{short} = {index},", note))
    lines += ["};", ""]
    for number in named_numbers(sensor.statements):
        lines.append(c.noted(f"#define {name}_{number.name} {number.value}", number.note))

    lines += ["", *c.comment("What to keep over a power cut."), "typedef struct {"]
    lines += [*c.fields(program.placed(Place.RETAINED)), f"}} {name}_retained;", ""]
    lines += ["typedef struct {", *c.comment("Yours to read.", 1)]
    lines += [*c.fields(program.placed(Place.SHOWN)), f"{INDENT}{name}_retained retained;", ""]
    lines += [*c.comment("The sensor's own.", 1), *c.fields(program.placed(Place.STATE))]
    if sensor.running_tag:
        lines += c.fields([program.symbols["running_tag"]])
    lines += [f"}} {name}_state;", ""]

    remarks = {
        "init": "Start with nothing learned.",
        "step": "Call at any rate, with the seconds since the call before. Give NAN for an input "
        "that is not valid. Returns the worst target's quality: 0 for Good, 1 for Uncertain, 2 for "
        "Bad. A Bad estimate is NAN.",
        "lab": "Enter a lab result, whose sample was taken age_seconds before the last step. "
        "state->lab_status tells what became of it.",
        "resume": "Start after a power cut, from a copy of state->retained. off_seconds is how old "
        "the copy is, or -1 if that is not known.",
        "running": f"Give the value of the tag in the condition {model.running} before each step.",
        "self_test": "Returns 1 if this processor gives the model's numbers for its check rows, "
        "else 0. It overwrites the state that it is given.",
    }
    for key, head in heads.items():
        if key != "running" or sensor.running_tag:
            lines += [*c.comment(remarks[key]), *c.wrapped(f"{head};", 0), ""]
    return [*lines, "#ifdef __cplusplus", "}", "#endif", "", "#endif"]


def _source(c: _C, sensor: Calculation, heads: dict[str, str]) -> list[str]:
    name = c.prefix
    lines = [*c.comment(sensor.heading), f'#include "{name}.h"', "", "#include <math.h>", ""]
    lines += [
        "#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)",
        '#error "fast maths drops the tests for NaN and lets averages stall; compile without it"',
        "#endif",
        "",
    ]
    for table in sensor.program.placed(Place.TABLE):
        lines += c.table(table)
    lines.append("")

    no_tag = ["state->running_tag = NAN;"] if sensor.running_tag else []
    lines += c.function(heads["resume"], sensor.start, ["state->retained = *saved;", *no_tag])
    lines += c.function(
        heads["init"], sensor.forget, after=[f"{name}_resume(state, &state->retained, 0.0f);"]
    )
    if sensor.running_tag:
        lines += c.function(heads["running"], [], ["state->running_tag = value;"])
    unless_started = [
        f"if (state->started_as != {name}_MODEL_ID) {{",
        f"{INDENT}{name}_resume(state, &state->retained, -1.0f);",
        "}",
        "",
    ]
    bad = int(Quality.BAD)
    results = [
        "",
        "long worst = 0;",
        f"for (int t = 0; t < {name}_TARGETS; t++) {{",
        f"{INDENT}estimates[t] = state->quality[t] == {bad} ? NAN : state->estimate[t];",
        f"{INDENT}worst = state->quality[t] > worst ? state->quality[t] : worst;",
        "}",
        "return (int)worst;",
    ]
    lines += c.function(heads["step"], sensor.step, unless_started, results)
    no_such_target = [f"if (target < 0 || target >= {name}_TARGETS) {{", f"{INDENT}return;", "}"]
    lines += c.function(heads["lab"], sensor.lab, [*no_such_target, *unless_started])
    test = [
        f"float unread[{name}_INPUTS] = {{0}}, estimates[{name}_TARGETS];",
        "",
        f"{name}_init(scratch);",
        "scratch->test_row = 1;",
        "while (scratch->test_row) {",
        f"{INDENT}{name}_step(scratch, unread, 0.0f, estimates);",
        "}",
        "return scratch->test_passed;",
    ]
    return lines + c.function(heads["self_test"], [], test)
