"""The kernel's evaluation of .nl models, whole and damaged."""

import contextlib
import pickle

import numpy as np
import pytest
from pytest import approx

import nlio
from mcpsolvers import read_nl, solve
from mcpsolvers._api.prepared import KernelOptions

X, Y = ("x", 0), ("x", 1)
SHARED = ("*", X, ("exp", Y))
UNARY = "abs tanh tan sqrt sinh sin log10 log exp cosh cos atanh atan asinh asin acos neg square"
EXPRESSIONS = [
    *((name, ("*", X, Y)) for name in UNARY.split()),
    ("acosh", ("+", 2, ("*", X, Y))),
    *((name, ("sin", X), Y) for name in ("+", "-", "*", "/", "^", "min", "max")),
    ("^", X, 3),
    ("^", ("-", X, 2), 2),
    ("^", 2, X),
    ("sum", X, ("*", X, Y), 3, ("floor", Y), ("ceil", Y)),
    *(("if", (name, X, Y), ("*", 3, X), ("*", X, X)) for name in ("<", "<=", "==", "!=", ">=", ">")),
    ("if", ("and", ("<", X, 9), ("not", ("or", (">", X, 9), (">", Y, 9)))), X, ("log", ("neg", X))),
    ("+", ("*", SHARED, SHARED), ("log", SHARED)),
]


def model_file(folder, expression, root=(0.6, 0.8)):
    """Two equations with this root, of which the first holds the expression."""
    value = nlio.build([expression, Y], x0=root, keep_variable_order=True)
    level = value.model.evaluate(root)[list(value.row_order).index(0)]
    rows = [("-", ("+", expression, ("*", 5, X)), level + 5 * root[0]), ("-", Y, root[1])]
    nlio.write(nlio.build(rows, x0=[0.62, 0.78], keep_variable_order=True).model, folder / "model.nl")
    return folder / "model.nl"


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=str)
def test_each_operator_has_the_value_and_slope_that_nlio_gives_it(kernel, expression, tmp_path):
    problem = read_nl(model_file(tmp_path, expression))
    result = solve(problem)
    assert problem.jac.tape and result.x == approx([0.6, 0.8])
    # A wrong derivative would change the first step.
    x = problem.x0 - np.linalg.solve(problem.jac(problem.x0).toarray(), problem.fun(problem.x0))
    assert result.history[1].residual == approx(np.abs(problem.fun(x)).max(), rel=1e-6, abs=1e-14)
    assert result.nfev <= result.nit + 3


def test_an_operator_that_the_kernel_lacks_goes_to_the_python_methods(kernel, tmp_path):
    problem = read_nl(model_file(tmp_path, ("atan2", X, Y)))
    assert solve(problem).x == approx([0.6, 0.8]) and problem.jac.tape is False


def test_a_solved_problem_can_be_pickled_and_given_another_function(kernel, tmp_path):
    problem = read_nl(model_file(tmp_path, SHARED))
    first = solve(problem)
    again = solve(pickle.loads(pickle.dumps(problem)))
    assert np.array_equal(first.x, again.x) and first.nfev == again.nfev
    stated = problem.fun
    problem.fun = lambda x: stated(x) - 0.1
    assert stated(solve(problem).x) == approx([0.1, 0.1])


def damaged(array, rng):
    array = array.copy()
    wild = [0, 1, 2, 3, 35, 54, 100, 101, 200, 202, 255]
    if array.dtype != np.uint8:
        wild += [-1, -2, 2**31 - 1, -(2**31), *([np.nan, np.inf, 1e300, 0.5] * (array.dtype == float))]
    array[rng.integers(len(array), size=2)] = rng.choice(wild, 2)
    return array[: rng.integers(len(array))] if rng.random() < 0.1 else array


def test_damaged_tapes_are_refused_or_evaluated_without_harm(kernel, tmp_path, rounds=3000):
    stated = read_nl(model_file(tmp_path, ("sum", *EXPRESSIONS[-4:], ("min", X, Y, 2)))).jac.model_rows
    contents, rng = stated.model._contents, np.random.default_rng(0)
    workspace, refused = kernel.Workspace(2), 0
    assert workspace.set_bounds((None, None), None)
    for _ in range(rounds):
        parts = {"tape": contents.tape, "terms": contents.jacobian, "stated": stated}
        which = rng.choice(["tape", "tape", "tape", "terms", "stated"])
        field = rng.choice(
            [name for name, value in parts[which]._asdict().items() if hasattr(value, "dtype")]
        )
        parts[which] = parts[which]._replace(**{field: damaged(getattr(parts[which], field), rng)})
        try:
            tape = kernel.Tape(parts["tape"], parts["terms"], 2, *parts["stated"][2:])
        except (kernel.GiveUp, IndexError):
            refused += 1
            continue
        if workspace.set_tape(tape) and workspace.set_start([0.62, 0.78]):
            workspace.solve(None, KernelOptions(maxiter=5), dict)
    assert 0.1 * rounds < refused < 0.9 * rounds


def test_damaged_files_give_an_error_or_a_true_answer(kernel, tmp_path, rounds=150):
    path = model_file(tmp_path, ("sum", *EXPRESSIONS[-4:]))
    lines, rng, solved = path.read_text().splitlines(), np.random.default_rng(0), 0
    tokens = [
        "v0",
        "v1",
        "v2",
        "v3",
        "v-1",
        "v99999",
        "n0",
        "n1e308",
        "o2",
        "o3",
        "o5",
        "o16",
        "o43",
        "o54",
        "7",
    ]
    for _ in range(rounds):
        changed = list(lines)
        changed[rng.integers(10, len(lines))] = rng.choice(tokens)
        path.write_text("\n".join(changed) + "\n")
        problem = None
        with contextlib.suppress(ValueError):
            problem = read_nl(path)
        if problem is not None and (result := solve(problem, tol=1e-8, options={"maxiter": 8})).success:
            assert np.abs(problem.fun(result.x)).max() <= 1e-8
            solved += 1
    assert solved > 0.05 * rounds
