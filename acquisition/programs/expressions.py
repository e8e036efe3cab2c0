"""The arithmetic of pulse programs, such as `d20*2+p2` or `l1 % 4 == 0`.

Against a bare number a pulse counts in µs and a delay in s. Where two times meet, they are
converted. So `250000/p1` is a field in Hz, and `d20/p1` a ratio. Frequencies do likewise: bf1
counts in MHz and o1 in Hz, so `bf1*(ppm/1000000) - o1` is an offset, and `1/bf1` a time in µs.
"""

import ast
import math
import operator
import re
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# `10m` is a delay, and `10mp` a pulse of that length.
TIME = re.compile(rf"(?<![\w.])({NUMBER})([num]s?|s)(p?)(?!\w)")
_SECONDS = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "s": 1.0}
_LONGEST = 1000  # characters; Python's parser recurses, and real relations fit on a line or two

_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_SUMS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mod: math.fmod,
}
# These give a time of times; the others give a bare number.
_CHOICES: dict[str, Callable[..., Any]] = {"abs": abs, "min": min, "max": max, "larger": max}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in ("sqrt", "pow", "exp", "log", "log10")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    # A quotient that is meant to be whole may fall short of it by a rounding error.
    "trunc": lambda number: math.trunc(round(number, 9)),
    "kronecker_delta": operator.eq,
}


class Value(NamedTuple):
    """A number, and the seconds in its unit: 1 for a delay, 10⁻⁶ for a pulse, 0 if it is bare.

    power: −1 for a frequency, whose unit is then 1/unit_s.
    """

    number: float
    unit_s: float = 0.0
    power: int = 1

    def counted_in(self, unit_s: float) -> float:
        """The number in another unit. A bare number stays as it is, and takes no unit."""
        scale = (self.unit_s / unit_s) ** self.power if self.unit_s and unit_s else 1.0
        return self.number * scale


# The value of a name, or of an entry of the list of that name.
Lookup = Callable[[str, int | None], Value]
_Formula = Callable[[Lookup], Value]


def evaluate(text: str, lookup: Lookup) -> Value:
    """The value of an expression. Raises ValueError if it cannot be read or has none.

    >>> evaluate("2*d20 + 20u", lambda name, index: Value(0.001, 1.0))
    Value(number=0.00202, unit_s=1.0, power=1)
    """
    try:
        return _parse(text)(lookup)
    except (SyntaxError, ArithmeticError, TypeError, KeyError, RecursionError):
        raise ValueError(f"cannot evaluate {text[:60]!r}") from None


def names_in(text: str) -> list[str]:
    """The parameters, variables and lists that an expression mentions, in order."""
    words = re.findall(r"(?<![\w.])[A-Za-z_]\w*", text)
    return [word for word in dict.fromkeys(words) if word not in _FUNCTIONS | _CHOICES]


@lru_cache(maxsize=4096)
def _parse(text: str) -> _Formula:
    """Python's grammar serves, once units and C's logical operators are respelled."""
    if len(text) > _LONGEST:
        raise SyntaxError
    # A time is marked as an imaginary number of seconds.
    text = TIME.sub(lambda time: f"{float(time[1]) * _SECONDS[time[2][0]]!r}j", text)
    text = re.sub(r"!(?!=)", " not ", text.replace("&&", " and ").replace("||", " or "))
    return _compiled(ast.parse(re.sub(r"(?<![\w.])0+(?=\d)", "", text).strip(), mode="eval").body)


def _alike(function: Callable[..., Any], *values: Value) -> Value:
    """A function of values in their largest unit, or as they are if any but zero is bare."""
    units = [value for value in values if value.number or value.unit_s]
    if not units or not all(value.unit_s and value.power == units[0].power for value in units):
        return Value(float(function(*[value.number for value in values])))
    _, unit_s, power = max(units, key=lambda value: value.unit_s**value.power)
    return Value(float(function(*[value.counted_in(unit_s) for value in values])), unit_s, power)


def _product(a: Value, b: Value) -> Value:
    unit = Value(1.0) if a.unit_s and b.unit_s else a if a.unit_s else b
    return Value(a.number * b.number, unit.unit_s, unit.power)


def _quotient(a: Value, b: Value) -> Value:
    if not b.unit_s:
        return Value(a.number / b.number, a.unit_s, a.power)
    if not a.unit_s:
        return Value(a.number / b.number, b.unit_s if b.power < 0 else 0.0)
    return Value((a.counted_in(b.unit_s) if a.power == b.power == 1 else a.number) / b.number)


def _compiled(node: ast.expr) -> _Formula:
    """The tree as one function, since a relation may be worked out in every scan."""
    match node:
        case ast.Constant(value=complex() | int() | float() as number):
            value = Value(number.imag, 1.0) if isinstance(number, complex) else Value(float(number))
            return lambda lookup: value
        case ast.Name(id=name):
            return lambda lookup: lookup(name, None)
        case ast.Attribute(value=ast.Name(id=name), attr=attribute):
            return lambda lookup: lookup(f"{name}.{attribute}", None)
        case ast.Subscript(value=ast.Name(id=name), slice=index):
            place = _compiled(index)
            return lambda lookup: lookup(name, round(place(lookup).number))
        case ast.BoolOp(op=logic, values=values):
            joined, terms = all if isinstance(logic, ast.And) else any, [*map(_compiled, values)]
            return lambda lookup: Value(float(joined(term(lookup).number for term in terms)))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return _applied(lambda value: Value(float(not value.number)), operand)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _applied(
                partial(_product, Value(-1 if isinstance(sign, ast.USub) else 1)), operand
            )
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as op, right=right):
            return _applied(_product if isinstance(op, ast.Mult) else _quotient, left, right)
        case ast.BinOp(left=left, op=op, right=right):
            return _applied(partial(_alike, _SUMS[type(op)]), left, right)
        case ast.Compare(left=left, ops=[test], comparators=[right]):
            holds = _COMPARISONS[type(test)]
            return _applied(lambda a, b: Value(_alike(holds, a, b).number), left, right)
        case ast.Call(func=ast.Name(id=name), args=arguments) if name in _CHOICES:
            return _applied(partial(_alike, _CHOICES[name]), *arguments)
        case ast.Call(func=ast.Name(id=name), args=arguments):
            bare = _FUNCTIONS[name]
            return _applied(lambda *each: Value(float(bare(*(v.number for v in each)))), *arguments)
    raise SyntaxError


def _applied(function: Callable[..., Value], *nodes: ast.expr) -> _Formula:
    terms = [*map(_compiled, nodes)]
    return lambda lookup: function(*[term(lookup) for term in terms])
