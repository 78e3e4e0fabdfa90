import math
import pickle
from decimal import Decimal, localcontext
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, strategies as st

from mcpsolvers._reformulations.plus import CHKS, PLUS_FUNCTIONS, SOFTPLUS, plus_function

every = pytest.mark.parametrize("name", PLUS_FUNCTIONS)

# Equations (2.15), (2.20), (2.22) and (2.24) of the thesis, as printed, and its constants.
PRINTED = {
    "softplus": (lambda x, b: x + b * math.log(1 + math.exp(-x / b)), math.log(2), 0),
    "chks": (lambda x, b: (x + math.sqrt(x * x + 4 * b * b)) / 2, 1, 0),
    "pinar-zenios": (lambda x, b: 0 if x < 0 else x * x / (2 * b) if x <= b else x - b / 2, 0, 1 / 2),
    "zang": (lambda x, b: 0 if x < -b / 2 else (x + b / 2) ** 2 / (2 * b) if x <= b / 2 else x, 1 / 8, 0),
}


@every
def test_values_and_constants_are_those_of_the_thesis(name):
    plus, (formula, d1, d2) = PLUS_FUNCTIONS[name], PRINTED[name]
    x = np.linspace(-2, 2, 81)
    np.testing.assert_allclose(plus.value(x, 0.7), [formula(t, 0.7) for t in x], atol=1e-15)
    assert (d1, d2) == (plus.D1, plus.D2)
    assert plus.value(np.zeros(1), 0.7)[0] == pytest.approx(d1 * 0.7)


@every
def test_derivatives_match_differences(name):
    plus, x, h = PLUS_FUNCTIONS[name], np.linspace(-2, 2, 40), 1e-6
    for function, slope in [(plus.value, plus.derivative), (plus.derivative, plus.second_derivative)]:
        difference = (function(x + h, 0.7) - function(x - h, 0.7)) / (2 * h)
        np.testing.assert_allclose(slope(x, 0.7), difference, atol=1e-8)


@every
@given(x=st.floats(-1e300, 1e300), exponent=st.integers(-200, 200))
def test_bounds_hold_at_every_magnitude(name, x, exponent):
    plus, beta, point = PLUS_FUNCTIONS[name], 10.0**exponent, np.array([x])
    gap = plus.value(point, beta)[0] - max(x, 0)
    rounding = 1e-15 * (beta + max(x, 0))
    assert -plus.D2 * beta - rounding <= gap <= plus.D1 * beta + rounding
    assert 0 <= plus.derivative(point, beta)[0] <= 1
    assert 0 <= plus.second_derivative(point, beta)[0] <= 1 / beta


@every
def test_infinite_arguments_give_the_limits(name):
    plus, x = PLUS_FUNCTIONS[name], np.array([-np.inf, np.inf])
    assert plus.value(x, 1e-3).tolist() == [0, np.inf]
    assert plus.derivative(x, 1e-3).tolist() == [0, 1]
    assert plus.second_derivative(x, 1e-3).tolist() == [0, 0]


def test_negative_tails_keep_their_relative_accuracy():
    with localcontext() as context:
        context.prec = 80
        softplus = (1 + Decimal(-100).exp()).ln()
        root = Decimal(10**24 + 4).sqrt()
        chks, chks_slope = (root - 10**12) / 2, (1 - 10**12 / root) / 2
    np.testing.assert_allclose(SOFTPLUS.value(np.array([-100.0]), 1.0), float(softplus), rtol=1e-14)
    np.testing.assert_allclose(CHKS.value(np.array([-1e12]), 1.0), float(chks), rtol=1e-14)
    np.testing.assert_allclose(CHKS.derivative(np.array([-1e12]), 1.0), float(chks_slope), rtol=1e-14)


@every
def test_functions_can_be_sent_to_other_processes(name):
    copy = pickle.loads(pickle.dumps(plus_function(name)))
    assert copy.value(np.array([0.2]), 0.7)[0] == pytest.approx(PRINTED[name][0](0.2, 0.7))


def test_a_users_own_function_is_accepted_and_checked():
    own = SimpleNamespace(**vars(CHKS))
    assert plus_function(own) == CHKS
    own.D1 = -1
    with pytest.raises(ValueError, match="D1 >= 0"):
        plus_function(own)
    for wrong in ["sofplus", np.exp, None]:
        with pytest.raises(ValueError, match="'softplus', 'chks'"):
            plus_function(wrong)
