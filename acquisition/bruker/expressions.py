"""The arithmetic of pulse programs, such as `d20*2+p2` or `l1 % 4 == 0`. Times are in seconds."""

import ast
import math
import operator
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# `10m` is a delay, and `10mp` a pulse of that length.
TIME = re.compile(rf"(?<![\w.])({NUMBER})([num]s?|s)(p?)(?!\w)")
_SECONDS = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "s": 1.0}
_LONGEST = 1000  # characters; Python's parser recurses, and real relations fit on a line or two

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: math.fmod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in ("sqrt", "pow", "exp", "log", "log10", "trunc")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    "abs": abs,
    "min": min,
    "max": max,
    "larger": max,
    "kronecker_delta": operator.eq,
}

# The value of a name, or of an entry of the list of that name.
Lookup = Callable[[str, int | None], float]


def evaluate(text: str, lookup: Lookup) -> float:
    """The value of an expression. Raises ValueError if it cannot be read or has none.

    >>> evaluate("2*d20 + 20u", lambda name, index: 0.001)
    0.00202
    """
    try:
        return _value(_parse(text), lookup)
    except (SyntaxError, ArithmeticError, TypeError, KeyError, RecursionError):
        raise ValueError(f"cannot evaluate {text[:60]!r}") from None


def names_in(text: str) -> list[str]:
    """The parameters, variables and lists that an expression mentions, in order."""
    words = re.findall(r"(?<![\w.])[A-Za-z_]\w*", text)
    return [word for word in dict.fromkeys(words) if word not in _FUNCTIONS]


@lru_cache(maxsize=4096)
def _parse(text: str) -> ast.expr:
    """Python's grammar serves, once units and C's logical operators are respelled."""
    if len(text) > _LONGEST:
        raise SyntaxError
    text = TIME.sub(lambda time: repr(float(time[1]) * _SECONDS[time[2][0]]), text)
    text = re.sub(r"!(?!=)", " not ", text.replace("&&", " and ").replace("||", " or "))
    return ast.parse(text.strip(), mode="eval").body


def _value(node: ast.expr, lookup: Lookup) -> float:
    def of(child: ast.expr) -> float:
        return _value(child, lookup)

    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return lookup(name, None)
        case ast.Attribute(value=ast.Name(id=name), attr=attribute):
            return lookup(f"{name}.{attribute}", None)
        case ast.Subscript(value=ast.Name(id=name), slice=index):
            return lookup(name, round(of(index)))
        case ast.UnaryOp(op=sign, operand=operand):
            return float(_OPERATORS[type(sign)](of(operand)))
        case (
            ast.BinOp(left=left, op=op, right=right)
            | ast.Compare(left=left, ops=[op], comparators=[right])
        ):
            return float(_OPERATORS[type(op)](of(left), of(right)))
        case ast.BoolOp(op=logic, values=values):
            return float((all if isinstance(logic, ast.And) else any)(map(of, values)))
        case ast.Call(func=ast.Name(id=name), args=arguments):
            return float(_FUNCTIONS[name](*map(of, arguments)))
    raise SyntaxError
