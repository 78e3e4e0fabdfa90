"""Interval bounds on rows must hold at every point of the box."""

import random

import numpy as np
import pytest

import nlio
from nlio._evaluate.intervals import enclose

UNARY = [
    "neg",
    "exp",
    "log",
    "sqrt",
    "abs",
    "tanh",
    "atan",
    "sin",
    "cos",
    "sinh",
    "cosh",
    "log10",
    "erf",
    "erfc",
]


def expression(draw, depth):
    if not depth or draw.random() < 0.15:
        return draw.choice([0.5, -2.0, *[("x", draw.randrange(3))] * 4])
    operands = [expression(draw, depth - 1) for _ in range(3)]
    return draw.choice(
        [
            (draw.choice(UNARY), operands[0]),
            (draw.choice(["+", "-", "*", "/", "^", "min", "max"]), *operands[:2]),
            ("^", operands[0], draw.choice([2.0, 3.0, 4.0, -1.0, -2.0, 0.5, -0.3])),
            (draw.choice(["sum", "if"]), *operands),
        ]
    )


def bounds_and_values(rows, lower, upper, points):
    model = nlio.build(rows, x0=np.ones(3), keep_variable_order=True).model
    linear, remainder = enclose(model._contents, lower, upper)
    with np.errstate(all="ignore"):
        bodies = np.array([model.evaluate(x) for x in points])
    sums = [np.bincount(linear.rows, linear.coefficients * x[linear.columns], len(rows)) for x in points]
    return remainder, bodies, np.array(sums)


@pytest.mark.parametrize("seed", range(40))
def test_every_value_lies_in_its_interval(seed):
    draw = random.Random(seed)
    ends = np.sort([draw.sample([-np.inf, -3, -1, 0, 0.5, 1, 4, np.inf], 2) for _ in range(3)]).T
    points = np.clip(3 * np.random.default_rng(seed).standard_normal((60, 3)), *ends)
    remainder, bodies, linear = bounds_and_values([expression(draw, 3) for _ in range(25)], *ends, points)
    slack = 1e-13 * (abs(bodies) + abs(linear))
    is_defined = np.isfinite(bodies)
    assert is_defined.any()
    with np.errstate(invalid="ignore"):
        assert (bodies - linear >= remainder.low - slack)[is_defined].all()
        assert (bodies - linear <= remainder.high + slack)[is_defined].all()


def test_the_bounds_are_tight_where_each_variable_occurs_once():
    row = ("sum", ("*", 3.0, ("x", 0)), ("sqrt", ("x", 1)), ("neg", ("exp", ("x", 2))))
    remainder = bounds_and_values([row], np.array([0, 4, -np.inf]), np.array([np.inf, 9, 0]), [np.ones(3)])[0]
    assert (remainder.low[0], remainder.high[0]) == pytest.approx((1, 3))
