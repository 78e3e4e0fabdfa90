import numpy as np
import pytest

from mcpsolvers import Problem
from mcpsolvers._model.evaluator import UserSystem


@pytest.mark.parametrize(
    ("dtype", "epsilon"),
    [
        (np.float32, 2.0**-23),
        (np.float16, 2.0**-10),
        (float, 2.0**-52),
        (int, 2.0**-52),
        (np.longdouble, 2.0**-52),
    ],
)
def test_precision_follows_the_last_value_of_f(dtype, epsilon):
    system = UserSystem(Problem(lambda x: x.astype(dtype) if x[0] else x, [1.0]))
    assert system.precision == 2.0**-52
    system.fun(np.ones(1))
    assert system.precision == epsilon
    system.fun(np.zeros(1))
    assert system.precision == 2.0**-52
