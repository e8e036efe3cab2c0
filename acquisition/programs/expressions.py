"""The arithmetic of pulse programs, such as `d20*2+p2` or `l1 % 4 == 0`.

Against a bare number a pulse counts in µs and a delay in s. Where two times meet, they are
converted. So `250000/p1` is a field in Hz, and `d20/p1` a ratio.
"""

import ast
import math
import operator
import re
from collections.abc import Callable
from functools import lru_cache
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
    """A number, and the seconds in its unit: 1 for a delay, 10⁻⁶ for a pulse, 0 if it is bare."""

    number: float
    unit_s: float = 0.0

    def counted_in(self, unit_s: float) -> float:
        """The number in another unit. A bare number stays as it is, and takes no unit."""
        return self.number * (self.unit_s / unit_s) if self.unit_s and unit_s else self.number


# The value of a name, or of an entry of the list of that name.
Lookup = Callable[[str, int | None], Value]


def evaluate(text: str, lookup: Lookup) -> Value:
    """The value of an expression. Raises ValueError if it cannot be read or has none.

    >>> evaluate("2*d20 + 20u", lambda name, index: Value(0.001, 1.0))
    Value(number=0.00202, unit_s=1.0)
    """
    try:
        return _value(_parse(text), lookup)
    except (SyntaxError, ArithmeticError, TypeError, KeyError, RecursionError):
        raise ValueError(f"cannot evaluate {text[:60]!r}") from None


def names_in(text: str) -> list[str]:
    """The parameters, variables and lists that an expression mentions, in order."""
    words = re.findall(r"(?<![\w.])[A-Za-z_]\w*", text)
    return [word for word in dict.fromkeys(words) if word not in _FUNCTIONS | _CHOICES]


@lru_cache(maxsize=4096)
def _parse(text: str) -> ast.expr:
    """Python's grammar serves, once units and C's logical operators are respelled."""
    if len(text) > _LONGEST:
        raise SyntaxError
    # A time is marked as an imaginary number of seconds.
    text = TIME.sub(lambda time: f"{float(time[1]) * _SECONDS[time[2][0]]!r}j", text)
    text = re.sub(r"!(?!=)", " not ", text.replace("&&", " and ").replace("||", " or "))
    return ast.parse(re.sub(r"(?<![\w.])0+(?=\d)", "", text).strip(), mode="eval").body


def _alike(*values: Value) -> tuple[list[float], float]:
    """The numbers in one unit, and that unit. It is bare if any number but zero is."""
    units = [value.unit_s for value in values if value.number or value.unit_s]
    unit_s = max(units, default=0.0) if all(units) else 0.0
    return [value.counted_in(unit_s) for value in values], unit_s


def _value(node: ast.expr, lookup: Lookup) -> Value:
    def of(child: ast.expr) -> Value:
        return _value(child, lookup)

    match node:
        case ast.Constant(value=complex() as time):
            return Value(time.imag, 1.0)
        case ast.Constant(value=int() | float() as number):
            return Value(float(number))
        case ast.Name(id=name):
            return lookup(name, None)
        case ast.Attribute(value=ast.Name(id=name), attr=attribute):
            return lookup(f"{name}.{attribute}", None)
        case ast.Subscript(value=ast.Name(id=name), slice=index):
            return lookup(name, round(of(index).number))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return Value(float(not of(operand).number))
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            size, unit_s = of(operand)
            return Value(-size if isinstance(sign, ast.USub) else size, unit_s)
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            a, b = of(left), of(right)
            return Value(a.number * b.number, 0.0 if a.unit_s and b.unit_s else a.unit_s + b.unit_s)
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            a, b = of(left), of(right)
            return Value(a.counted_in(b.unit_s) / b.number, 0.0 if b.unit_s else a.unit_s)
        case ast.BinOp(left=left, op=op, right=right):
            numbers, unit_s = _alike(of(left), of(right))
            return Value(float(_SUMS[type(op)](*numbers)), unit_s)
        case ast.Compare(left=left, ops=[test], comparators=[right]):
            return Value(float(_COMPARISONS[type(test)](*_alike(of(left), of(right))[0])))
        case ast.BoolOp(op=logic, values=values):
            joined = all if isinstance(logic, ast.And) else any
            return Value(float(joined(of(value).number for value in values)))
        case ast.Call(func=ast.Name(id=name), args=arguments) if name in _CHOICES:
            numbers, unit_s = _alike(*map(of, arguments))
            return Value(float(_CHOICES[name](*numbers)), unit_s)
        case ast.Call(func=ast.Name(id=name), args=arguments):
            return Value(float(_FUNCTIONS[name](*(of(each).number for each in arguments))))
    raise SyntaxError
