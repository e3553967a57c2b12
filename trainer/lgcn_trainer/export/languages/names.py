"""Identifiers for tags, whose names may hold anything."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from lgcn_runtime.base.errors import InputError

MAX_NAME = 24  # with the longest ending, it stays within the 40 characters that controllers allow

_TYPE = (
    "(BOOL|BYTE|[DL]?WORD|U?[SDL]?INT|L?REAL|W?STRING|L?TIME|DATE|DT|TOD|BCD|TIME_OF_DAY"
    "|DATE_AND_TIME)"
)
# The keywords, types, functions and blocks of IEC 61131-3, those that the common dialects add, and
# the macros that get in the way of a compiler that goes through C.
_RESERVED = re.compile(
    rf"""
    (END_)?(ACTION|CASE|CLASS|CONFIGURATION|FOR|FUNCTION|FUNCTION_BLOCK|IF|INTERFACE|METHOD
        |NAMESPACE|PROGRAM|PROPERTY|REGION|REPEAT|RESOURCE|STEP|STRUCT|TRANSITION|TYPE|UNION|VAR
        |WHILE)
    |VAR_(ACCESS|CONFIG|EXTERNAL|GLOBAL|IN_OUT|INPUT|INST|OUTPUT|STAT|TEMP)
    |ABSTRACT|AND|AND_THEN|ARRAY|AT|BEGIN|BY|CONSTANT|CONTINUE|DO|ELSE|ELSIF|EN|ENO|EXIT|EXTENDS
    |FALSE|FINAL|FROM|GOTO|IMPLEMENTS|INITIAL_STEP|INTERNAL|INTERVAL|LABEL|MOD|NON_RETAIN|NOT|NULL|OF
    |OK|ON|OR|OR_ELSE|OVERLAP|OVERRIDE|PARAMS|PERSISTENT|POINTER|PRIORITY|PRIVATE|PROTECTED|PUBLIC
    |READ_ONLY|READ_WRITE|REF|REFERENCE|RETAIN|RETURN|SINGLE|SUPER|TASK|THEN|THIS|TITLE|TO|TRUE|UNTIL
    |USING|VERSION|WITH|XOR|[RF]_EDGE
    |ANY(_(BIT|DATE|DERIVED|ELEMENTARY|INT|MAGNITUDE|NUM|REAL|STRING))?
    |(SAFE)?(BIT|BOOL|BYTE|[DLX]?WORD|U?[SDLX]?INT|L?REAL|W?CHAR|W?STRING|L?TIME|L?DATE
        |L?DT|L?TOD|L?TIME_OF_DAY|L?DATE_AND_TIME)|TIMER|COUNTER|VOID|VARIANT
    |({_TYPE}_)*(TO|TRUNC)(_{_TYPE})+
    |(ABS|A?COS|A?SIN|A?TAN|ATAN2|EXP|EXPT|LN|LOG|SQR|SQRT|TRUNC|ROUND|CEIL|FLOOR|FRAC|MOVE
        |ADD|SUB|MUL|DIV|MOD|CONCAT|(MUL|DIV)TIME|SH[LR]|RO[LR]|SEL|MAX|MIN|LIMIT|MUX
        |AND|OR|XOR|NOT|GT|GE|EQ|LE|LT|NE)(_{_TYPE})*
    |LEN|LEFT|RIGHT|MID|INSERT|DELETE|REPLACE|FIND|ADR|BITADR|INDEXOF|SIZEOF|INI|DREF|REF_TO
    |SR|RS|[RF]_TRIG|CT(U|D|UD)(_U?[DL]INT)?|TP|TON|TOF|RTC|SEMA|PID|RAMP|INTEGRAL|DERIVATIVE|HYSTERESIS
    |LDN?|STN?|[RS]1?|(AND|OR|XOR)N|(CAL|JMP|RET)(C|CN)?
    |EOF|NAN|INFINITY|HUGE_VAL|M_PI|M_E|BUFSIZ|(U?INT\d*|FLT|DBL|LONG|RAND)_(MAX|MIN)|CLOCKS_PER_SEC
    |SEEK_(SET|CUR|END)|EXIT_(SUCCESS|FAILURE)|FP_(NAN|INFINITE|ZERO|(SUB)?NORMAL)
    """,
    re.VERBOSE | re.IGNORECASE,
)


def check_name(name: str) -> None:
    if len(name) > MAX_NAME or not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", name):
        raise InputError(
            f"--name {name!r} cannot name a function: begin with a letter, and use at most "
            f"{MAX_NAME} letters, digits and single underscores between them, as in Mill1_PS"
        )


def is_reserved(name: str) -> bool:
    return bool(_RESERVED.fullmatch(name))


class Names:
    """Hands out identifiers that differ in more than their case."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {name.upper() for name in taken}

    def take(self, tag: str, fallback: str, endings: Sequence[str] = ()) -> str:
        """The nearest free name to `tag`, which is also free with each of the `endings`."""
        plain = "".join(
            c for c in unicodedata.normalize("NFKD", tag) if not unicodedata.combining(c)
        )
        stem = "_".join(re.findall("[A-Za-z0-9]+", plain))
        if not re.search("[A-Za-z]", stem):
            stem = f"{fallback}_{stem}" if plain.isascii() else fallback
        elif stem[0].isdigit():
            stem = f"tag_{stem}"
        if len(stem) > MAX_NAME:  # the tags of one plant differ at either end of their paths
            stem = f"{stem[:9].rstrip('_')}_{stem[10 - MAX_NAME :].lstrip('_')}"
        stem = stem.rstrip("_")
        name, count = f"tag_{stem}" if is_reserved(stem) else stem, 1
        while not self._taken.isdisjoint(family := {(name + e).upper() for e in ("", *endings)}):
            count += 1
            name = f"{stem}_{count}"
        self._taken |= family
        return name
