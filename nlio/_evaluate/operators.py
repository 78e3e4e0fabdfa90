"""Value and partial derivatives of each nonlinear operator, on arrays and as scalar source code.

NaN stands for a value that could not be computed, so every operator passes it on, except from an
operand that the ASL would not have evaluated. At a kink the derivative is the ASL's.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._tape import DIGAMMA, ERF, ERFC, GAMMA, LGAMMA, NORMCDF

# Special cases of a power, which the graph tells apart; the first two are also opcodes.
FIXED_EXPONENT, FIXED_BASE, EVEN_POWER, ODD_POWER = 76, 78, 81, 82

Function = Callable[..., Any]


class Operator(NamedTuple):
    """`value` takes the operands, a partial takes the result and then the operands.

    A list operator has a single operand: a matrix with one row for each member of the list.
    In `source`, the value comes first and then the partials, in terms of {a}, {b}, {c} and the result {y}.
    """

    name: str
    value: Function
    partials: tuple[Function | None, ...]
    source: tuple[str, ...] = ()
    checked: bool = False  # an infinite result is an error
    selects: bool = False  # a zero partial means that the operand has no influence at all


def _known(result: Array, *operands: Array) -> Array:
    """`result` as floats, with NaN wherever an operand has one."""
    failed = np.isnan(operands[0])
    for operand in operands[1:]:
        failed = failed | np.isnan(operand)
    return np.where(failed, np.nan, result)


def _zero(*_: Array) -> float:
    return 0.0


def _step(name: str, arity: int, value: Function, source: str = "") -> Operator:
    """An operator that is constant between jumps."""
    return Operator(name, value, (_zero,) * arity, (source, *["0.0"] * arity) if source else (), selects=True)


def _comparison(name: str, test: Function, symbol: str = "") -> Operator:
    source = symbol and "(1.0 if {a} " + symbol + " {b} else nan if isnan({a}) or isnan({b}) else 0.0)"
    return _step(name, 2, lambda a, b: _known(test(a, b), a, b), source)


def _tally(name: str, count: Function) -> Operator:
    return _step(name, 1, lambda rows: _known(count(rows), rows.max(axis=0)))


def _smooth(name: str, value: Function, slope: Function, source: str, checked: bool = False) -> Operator:
    return Operator(name, value, (slope,), (name + "({a})", source), checked)


def _choose(condition: Array, then: Array, otherwise: Array) -> Array:
    return _known(np.where(condition != 0, then, otherwise), condition)


def _pick(rows: Array, chosen: Array) -> Any:
    return np.take_along_axis(rows, chosen[None], axis=0)[0]


def _first_equal(result: Array, rows: Array) -> Array:
    is_first: Array = np.arange(len(rows))[:, None] == (rows == result).argmax(axis=0)
    return is_first


def _all(rows: Array) -> Array:
    deciding = _pick(rows, (np.abs(rows) > 0).argmin(axis=0))
    return _known(deciding != 0, deciding)


def _any(rows: Array) -> Array:
    deciding = _pick(rows, (rows != 0).argmax(axis=0))
    return _known(deciding != 0, deciding)


def _has_repeat(rows: Array) -> Any:
    ordered = np.sort(rows, axis=0)
    return (ordered[1:] == ordered[:-1]).any(axis=0)


def _power(base: Array, exponent: Array) -> Array:
    result: Array = np.power(base, exponent)
    return _known(result, base, exponent) if (result == 1).any() else result  # NaN^0 and 1^NaN are 1


def _power_by_base(result: Array, base: Array, exponent: Array) -> Array:
    slope: Array = exponent * result / base
    if not result.all():
        slope = np.where(result == 0, exponent * np.power(base, exponent - 1), slope)
    return slope if base.all() else np.where(exponent == 0, 0.0, slope)


def _power_by_exponent(result: Array, base: Array, _: Array) -> Array:
    return np.where(result == 0, 0.0, result * np.log(base))


def _decimal(rounded: Callable[[float, int], float]) -> Function:
    """Rounding in decimal goes through exact conversions, one number at a time."""

    def apply(number: float, digits: float) -> float:
        if not (abs(number) < np.inf and abs(digits) < np.inf):
            return number if abs(digits) < np.inf else np.nan
        try:
            return rounded(number, int(max(-400, min(digits, 400))))
        except OverflowError:
            return np.nan

    return lambda a, b: np.array([apply(*pair) for pair in zip(a.tolist(), b.tolist(), strict=True)])


def _significant(number: float, digits: int) -> float:
    return float(f"{number:.{max(digits, 1) - 1}e}") if digits else number


def _truncated(number: float, digits: int) -> float:
    nearest = round(number, digits)
    if abs(nearest) <= abs(number):
        return nearest
    return round(nearest - (1 if number > 0 else -1) * 10.0**-digits, digits)


def _piecewise(rows: Array) -> Any:
    """The integral of the slopes from 0 to the argument."""
    ends = np.full((1, rows.shape[1]), np.inf)
    left, right = np.vstack([-ends, rows[1:-1:2]]), np.vstack([rows[1:-1:2], ends])
    return (rows[:-1:2] * (np.clip(rows[-1], left, right) - np.clip(0.0, left, right))).sum(axis=0)


def _piecewise_slope(_: Array, rows: Array) -> Array:
    breakpoints, argument = rows[1:-1:2], rows[-1]
    passed = np.where(argument > 0, breakpoints < argument, breakpoints <= argument).sum(axis=0)
    partials = np.zeros(rows.shape)
    partials[-1] = _pick(rows, 2 * passed)
    return partials


def _special(name: str, a: Array, *leading: float) -> Array:
    """A function of scipy.special, with NaN at a pole or an overflow, for which it sets no flag."""
    from scipy import special

    result = getattr(special, name)(*leading, a)
    return np.where(np.isinf(result), np.nan, result)


def _bell(a: Array) -> Array:
    """The derivative of erf."""
    slope: Array = _ERF_SLOPE * np.exp(-a * a)
    return slope


_ERF_SLOPE = 2 / math.sqrt(math.pi)
_BELL_SOURCE = f"{_ERF_SLOPE} * exp(-{{a}} * {{a}})"
_POWER_SOURCE = ("pow({a}, {b})", "{b} * pow({a}, {b} - 1.0)", "{y} * log({a})")
_POWER = Operator("^", _power, (_power_by_base, _power_by_exponent), _POWER_SOURCE, checked=True)
_IF = Operator(
    "if",
    _choose,
    (_zero, lambda y, a, b, c: a != 0, lambda y, a, b, c: a == 0),
    ("(nan if isnan({a}) else {b} if {a} else {c})", "0.0", "(1.0 if {a} else 0.0)", "(0.0 if {a} else 1.0)"),
    selects=True,
)
_NUMBER_OF = _tally("numberof", lambda rows: (rows[1:] == rows[0]).sum(axis=0))
_LOG10 = float(np.log(10.0))

OPERATORS: dict[int, Operator] = {
    2: Operator("*", np.multiply, (lambda y, a, b: b, lambda y, a, b: a), ("{a} * {b}", "{b}", "{a}")),
    3: Operator(
        "/",
        np.divide,
        (lambda y, a, b: 1.0 / b, lambda y, a, b: -y / b),
        ("{a} / {b}", "1.0 / {b}", "-{y} / {b}"),
        checked=True,
    ),
    4: Operator("mod", np.fmod, (lambda y, a, b: 1.0, lambda y, a, b: np.rint((y - a) / b))),
    5: _POWER,
    6: Operator(
        "less",
        lambda a, b: np.maximum(a - b, 0.0),
        (lambda y, a, b: a >= b, lambda y, a, b: -1.0 * (a >= b)),
        selects=True,
    ),
    11: Operator("min", lambda rows: rows.min(axis=0), (_first_equal,), selects=True),
    12: Operator("max", lambda rows: rows.max(axis=0), (_first_equal,), selects=True),
    13: _step("floor", 1, np.floor),
    14: _step("ceil", 1, np.ceil),
    15: _smooth("abs", np.abs, lambda y, a: 1.0 - 2.0 * (a < 0), "(-1.0 if {a} < 0.0 else 1.0)"),
    20: _step("or", 2, lambda a, b: _choose(a, np.ones(1), _known(b != 0, b))),
    21: _step("and", 2, lambda a, b: _choose(a, _known(b != 0, b), np.zeros(1))),
    22: _comparison("<", np.less, "<"),
    23: _comparison("<=", np.less_equal, "<="),
    24: _comparison("==", np.equal, "=="),
    28: _comparison(">=", np.greater_equal, ">="),
    29: _comparison(">", np.greater, ">"),
    30: _comparison("!=", np.not_equal),
    34: _step("not", 1, lambda a: _known(a == 0, a)),
    35: _IF,
    37: _smooth("tanh", np.tanh, lambda y, a: 1.0 / np.cosh(a) ** 2, "1.0 / cosh({a}) ** 2"),
    38: _smooth("tan", np.tan, lambda y, a: 1.0 + y * y, "(1.0 + {y} * {y})"),
    39: _smooth("sqrt", np.sqrt, lambda y, a: 0.5 / y, "0.5 / {y}", checked=True),
    40: _smooth("sinh", np.sinh, lambda y, a: np.cosh(a), "cosh({a})", checked=True),
    41: _smooth("sin", np.sin, lambda y, a: np.cos(a), "cos({a})"),
    42: _smooth("log10", np.log10, lambda y, a: (1 / _LOG10) / a, f"{1 / _LOG10} / {{a}}", checked=True),
    43: _smooth("log", np.log, lambda y, a: 1.0 / a, "1.0 / {a}", checked=True),
    44: _smooth("exp", np.exp, lambda y, a: y, "{y}", checked=True),
    45: _smooth("cosh", np.cosh, lambda y, a: np.sinh(a), "sinh({a})", checked=True),
    46: _smooth("cos", np.cos, lambda y, a: -np.sin(a), "-sin({a})"),
    47: _smooth(
        "atanh", np.arctanh, lambda y, a: 1.0 / (1.0 - a * a), "1.0 / (1.0 - {a} * {a})", checked=True
    ),
    48: Operator(
        "atan2",
        np.arctan2,
        (lambda y, a, b: np.cos(y) / np.hypot(a, b), lambda y, a, b: -np.sin(y) / np.hypot(a, b)),
    ),
    49: _smooth("atan", np.arctan, lambda y, a: 1.0 / (1.0 + a * a), "1.0 / (1.0 + {a} * {a})"),
    50: _smooth("asinh", np.arcsinh, lambda y, a: 1.0 / np.hypot(a, 1.0), "1.0 / hypot({a}, 1.0)"),
    51: _smooth("asin", np.arcsin, lambda y, a: 1.0 / np.sqrt(1.0 - a * a), "1.0 / sqrt(1.0 - {a} * {a})"),
    52: _smooth("acosh", np.arccosh, lambda y, a: 1.0 / np.sqrt(a * a - 1.0), "1.0 / sqrt({a} * {a} - 1.0)"),
    53: _smooth("acos", np.arccos, lambda y, a: -1.0 / np.sqrt(1.0 - a * a), "-1.0 / sqrt(1.0 - {a} * {a})"),
    55: _step("div", 2, lambda a, b: np.trunc(a / b))._replace(checked=True),
    56: _step("precision", 2, _decimal(_significant)),
    57: _step("round", 2, _decimal(round)),
    58: _step("trunc", 2, _decimal(_truncated)),
    59: _tally("count", lambda rows: (rows != 0).sum(axis=0)),
    60: _NUMBER_OF,
    61: _NUMBER_OF,  # equal strings have equal indices
    62: _comparison("atleast", np.less_equal),
    63: _comparison("atmost", np.greater_equal),
    64: Operator("piecewise", _piecewise, (_piecewise_slope,)),
    65: _IF,
    66: _comparison("exactly", np.equal),
    67: _comparison("!atleast", np.greater),
    68: _comparison("!atmost", np.less),
    69: _comparison("!exactly", np.not_equal),
    70: _step("forall", 1, _all),
    71: _step("exists", 1, _any),
    72: _IF._replace(name="implies"),
    73: _comparison("iff", lambda a, b: (a != 0) == (b != 0)),
    74: _tally("alldiff", lambda rows: ~_has_repeat(rows)),
    75: _tally("!alldiff", _has_repeat),
    FIXED_EXPONENT: _POWER._replace(value=np.power, partials=(_power_by_base, None)),
    77: Operator("square", np.square, (lambda y, a: a + a,), ("{a} * {a}", "2.0 * {a}")),
    FIXED_BASE: _POWER._replace(partials=(None, _power_by_exponent)),
    79: Operator(
        "logistic",
        lambda a: np.exp(np.minimum(a, 0.0)) / (1.0 + np.exp(-np.abs(a))),
        (lambda y, a: 0.25 / np.cosh(0.5 * a) ** 2,),
    ),
    80: Operator(
        "signpow",
        lambda a, b: np.sign(a) * _power(np.abs(a), b),
        (lambda y, a, b: b * np.abs(a) ** (b - 1.0), lambda y, a, b: _power_by_exponent(y, np.abs(a), b)),
        checked=True,
    ),
    ERF: _smooth("erf", partial(_special, "erf"), lambda y, a: _bell(a), _BELL_SOURCE),
    ERFC: _smooth("erfc", partial(_special, "erfc"), lambda y, a: -_bell(a), "-" + _BELL_SOURCE),
    GAMMA: Operator("gamma", partial(_special, "gamma"), (lambda y, a: y * _special("digamma", a),)),
    LGAMMA: Operator("lgamma", partial(_special, "gammaln"), (lambda y, a: _special("digamma", a),)),
    DIGAMMA: Operator("digamma", partial(_special, "digamma"), (lambda y, a: _special("zeta", a, 2.0),)),
    NORMCDF: Operator("normcdf", partial(_special, "ndtr"), (lambda y, a: _bell(a / 2**0.5) / 8**0.5,)),
    # NumPy's vectorised power is many times slower on a negative base.
    EVEN_POWER: _POWER._replace(value=lambda a, b: np.power(np.abs(a), b), partials=(_power_by_base, None)),
    ODD_POWER: _POWER._replace(
        value=lambda a, b: np.copysign(np.power(np.abs(a), b), a), partials=(_power_by_base, None)
    ),
}
