"""Arrays as people pass them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, strategies as st

from mcpsolvers import Problem, available_methods, root_mcp, solve, solve_lcp
from support.small_models import (
    SOLUTION,
    M,
    Q,
    affine,
    assert_known_solution,
    assert_solves,
    cubic,
    cubic_jacobian,
)

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
NAMES = ["coal", "gas", "wind"]


def read_only(values):
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def series(values):
    return pytest.importorskip("pandas").Series(values, index=["x", "success", "z"])


FORMS = {
    "list": lambda v: [float(entry) for entry in v],
    "tuple": tuple,
    "column": lambda v: np.reshape(v, (-1, 1)),
    "row": lambda v: np.reshape(v, (1, -1)),
    "nested list": lambda v: [[entry] for entry in v],
    "matrix": lambda v: np.matrix(v).T,
    "read-only": read_only,
    "strided": lambda v: np.repeat(v, 2)[::2],
    "big-endian": lambda v: np.array(v, dtype=">f8"),
    "object": lambda v: np.array(v, dtype=object),
    "long double": lambda v: np.array(v, dtype=np.longdouble),
    "masked": np.ma.array,
    "sparse column": lambda v: sp.csc_matrix(np.reshape(v, (-1, 1))),
    "series": series,
}
WHOLE_NUMBER_FORMS = {
    "ints": lambda v: [int(entry) for entry in v],
    "int8": lambda v: np.array(v, dtype=np.int8),
    "float32": lambda v: np.array(v, dtype=np.float32),
}


@pytest.mark.parametrize("form", [*FORMS, *WHOLE_NUMBER_FORMS])
def test_every_form_of_vector_is_a_start_a_bound_and_a_q(form):
    make = (FORMS | WHOLE_NUMBER_FORMS)[form]
    start, bounds = make([3.0, 3.0, 3.0]), (make([0.0, 0.0, 0.0]), make([9.0, 9.0, 9.0]))
    assert_known_solution(root_mcp(cubic, start, bounds))
    assert_known_solution(solve_lcp(M, make(Q), bounds, x0=start))


@pytest.mark.parametrize("form", FORMS)
def test_fun_may_return_every_form(form):
    assert_known_solution(root_mcp(lambda x: FORMS[form](cubic(x)), np.ones(3), (0, None)))


def test_fun_may_compute_in_single_precision():
    result = root_mcp(
        lambda x: cubic(x.astype(np.float32)).astype(np.float32), [3, 3, 3], (0, None), tol=1e-4
    )
    assert_known_solution(result, tol=1e-4)


@pytest.mark.parametrize("x0", [3, 3.0, np.float32(3), np.array(3.0), [[3]], True])
def test_a_scalar_problem(x0):
    result = root_mcp(lambda x: float(x[0]) ** 2 - 2, x0, (0, None), jac=lambda x: 2 * x[0])
    assert result.x.shape == result.fun.shape == (1,)
    assert result.x[0] == pytest.approx(2**0.5)


def test_fun_always_gets_a_float_vector():
    seen = set()

    def fun(x):
        seen.add((type(x), x.dtype, x.shape))
        return cubic(x)

    assert_known_solution(root_mcp(fun, np.matrix([[1], [1], [1]]), (0, None)))
    assert seen == {(np.ndarray, np.dtype(float), (3,))}


def test_no_variables():
    result = root_mcp(lambda x: x, [])
    assert result.success
    assert result.x.shape == (0,)


@pytest.mark.parametrize("method", available_methods())
@pytest.mark.parametrize("exact", [True, False])
def test_functions_may_reuse_their_buffers_and_change_their_argument(method, exact):
    values, matrix = np.empty(3), np.empty((3, 3))

    def fun(x):
        values[:] = cubic(x)
        x[:] = np.nan
        return values

    def jac(x):
        matrix[:] = cubic_jacobian(x)
        x[:] = np.nan
        return matrix

    clean = root_mcp(cubic, [3, 3, 3], (0, None), method, jac=cubic_jacobian if exact else None)
    result = root_mcp(fun, [3, 3, 3], (0, None), method, jac=jac if exact else None)
    values[:] = np.nan
    assert_known_solution(result)
    assert np.array_equal(result.x, clean.x)
    assert np.array_equal(result.fun, clean.fun)


def test_fun_may_return_its_own_argument():
    assert_solves(root_mcp(lambda x: x, [1.0, 2.0], (-1, 3)), lambda x: x, -1, 3)


@pytest.mark.parametrize("method", available_methods())
def test_the_callers_arrays_are_neither_changed_nor_shared(method):
    arrays = M.copy(), Q.copy(), np.array([-5.0, 3.0, 99.0]), np.zeros(3), np.array([9.0, 1e20, 9.0])
    before = [array.copy() for array in arrays]
    matrix, q, x0, lower, upper = arrays
    options = {"maxiter": 500}
    result = solve_lcp(matrix, q, (lower, upper), method, x0=x0, options=options)
    assert_known_solution(result)
    assert options == {"maxiter": 500}
    for array, saved in zip(arrays, before, strict=True):
        assert np.array_equal(array, saved)
        assert not np.shares_memory(array, result.x)


def test_a_start_that_solves_is_returned_as_a_copy():
    problem = Problem(affine, SOLUTION, (0, None))
    solve(problem).x[:] = 7
    assert np.array_equal(problem.x0, [1, 0, 2])
    assert np.array_equal(SOLUTION, [1, 0, 2])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [1, np.nan, 1]}, r"x0 must be finite, but is nan for x\[1\]"),
        ({"x0": [1, 1, np.inf], "names": NAMES}, "x0 must be finite, but is inf for wind"),
        ({"x0": [1, None, 1], "names": NAMES}, "x0 .* gas"),
        ({"x0": np.ma.array([1, 1, 1], mask=[0, 1, 0])}, r"x0 .* x\[1\]"),
        ({"x0": np.ones((3, 3))}, r"x0 must be a vector, but has shape \(3, 3\)"),
        ({"x0": [1, 1j, 1]}, "x0 must hold real numbers: its entries are complex"),
        ({"x0": ["1", "2", "3"]}, "x0 must hold real numbers: its entries are text"),
        ({"x0": [1, [2, 3], 1]}, "x0 must hold real numbers"),
        ({"x0": [1, 10**400, 1]}, "x0 must hold real numbers"),
        ({"x0": {"coal": 1}}, "x0 must hold real numbers"),
        ({"fun": lambda x: x[:2]}, "fun returned 2 values for 3 variables"),
        ({"fun": lambda x: 1.0}, "fun returned 1 value"),
        ({"fun": lambda x: None}, "fun returned None"),
        ({"fun": lambda x: x + x[:, None]}, r"value of fun must be a vector, but has shape \(3, 3\)"),
        ({"fun": lambda x: (cubic(x), M)}, "pass jac=True"),
        ({"names": NAMES[:2]}, "names has 2 entries for 3 variables"),
        ({"method": "semismoth"}, "did you mean 'semismooth'"),
        ({"options": {"max_iter": 5}}, "did you mean 'maxiter'"),
        ({"options": {"timelimit": 5}}, "did you mean 'time_limit'"),
        ({"options": {"scaling": "ful"}}, "did you mean 'full'"),
        ({"options": {"maxiter": -1}}, "maxiter must lie in"),
        ({"options": {"equations": [1]}}, "mask of 3 booleans"),
        ({"options": {"equations": [0, 1, 2]}}, "mask of 3 booleans"),
        ({"options": {"equations": "some"}}, "mask of 3 booleans"),
        ({"tol": -1.0}, "tol must be"),
        ({"verbose": 3}, "verbose must be"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        root_mcp(**{"fun": cubic, "x0": np.ones(3), "bounds": (0, None)} | changes)


@pytest.mark.parametrize("changes", [{"fun": M}, {"names": set(NAMES)}, {"names": 3}, {"options": [1]}])
def test_input_of_the_wrong_type_is_named(changes):
    with pytest.raises(TypeError, match=f"{next(iter(changes))} must be"):
        root_mcp(**{"fun": cubic, "x0": np.ones(3)} | changes)


@pytest.mark.parametrize("form", [np.array, sp.csc_array])
def test_a_bad_lcp_is_refused_with_the_index(form):
    matrix = M.copy()
    matrix[2, 1] = np.nan
    with pytest.raises(ValueError, match=r"M\[2, 1\] is nan"):
        solve_lcp(form(matrix), Q)
    with pytest.raises(ValueError, match="q must be finite, but is inf for gas"):
        solve_lcp(form(M), [1, np.inf, 1], names=NAMES)
    with pytest.raises(ValueError, match=r"M has shape \(2, 3\)"):
        solve_lcp(form(M[:2]), Q)


@pytest.mark.parametrize("make", [list, tuple, np.array, iter, dict.fromkeys, lambda v: series(v).values])
def test_every_form_of_names(make):
    with pytest.raises(ValueError, match="bounds of gas are crossed"):
        root_mcp(cubic, np.ones(3), ([0, 2, 0], 1), names=make(NAMES))


@pytest.mark.parametrize("mask", [True, "yes", [True], np.array([1])])
def test_every_form_of_the_equations_mask(mask):
    assert root_mcp(lambda x: x + 1, [1.0], (0, None)).success
    assert not root_mcp(lambda x: x + 1, [1.0], (0, None), "semismooth", options={"equations": mask}).success


@pytest.mark.parametrize("args", [(2.0,), 2.0])
def test_extra_arguments_reach_fun_and_jac(args):
    result = root_mcp(
        lambda x, a, *, b: a * x - b, [0.0], args=args, kwargs={"b": 6}, jac=lambda x, a, *, b: [[a]]
    )
    assert result.x == pytest.approx([3])


def monotone_case(seed, n):
    random = np.random.default_rng(seed)
    skew = sp.random(n, n, min(1, 3 / n), random_state=seed)
    matrix, q = (skew - skew.T + sp.identity(n)).tocsr(), random.normal(size=n)
    return lambda x: matrix @ x + q + x**3, lambda x: matrix + sp.diags(3 * x**2)


@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from([f for f in FORMS if f != "series"]))
def test_the_form_of_the_input_does_not_change_a_bit_of_the_answer(seed, n, form):
    fun, _ = monotone_case(seed, n)
    make, x0 = FORMS[form], np.random.default_rng(seed).normal(size=n)
    plain = root_mcp(fun, x0, (np.zeros(n), np.ones(n)))
    other = root_mcp(lambda x: make(fun(x)), make(x0), (make(np.zeros(n)), make(np.ones(n))))
    assert_solves(other, fun, 0, 1)
    assert np.array_equal(plain.x, other.x)


def test_solves_in_threads_give_the_serial_results():
    cases = [monotone_case(seed, n) for seed, n in enumerate((4, 30, 300))]
    problems = [Problem(f, np.ones(n), (0, 2), jac=j) for (f, j), n in zip(cases, (4, 30, 300), strict=True)]
    problems.append(Problem(cubic, [3, 3, 3], (0, None)))
    problems.append(Problem(lambda x: (cubic(x), cubic_jacobian(x)), [3, 3, 3], (0, None), jac=True))
    # Threads share each Problem.
    jobs = [(problem, method) for problem in problems for method in ("auto", "semismooth", "proxi")] * 3

    def run(job):
        result = solve(*job)
        assert result.success
        return result.x.tolist(), result.nit, result.nfev

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, jobs)) == list(map(run, jobs))


def test_a_solve_leaves_global_state_alone(capsys):
    errors, state = np.geterr(), np.random.get_state()[1].copy()  # noqa: NPY002
    assert not root_mcp(lambda x: np.log(x) ** 2 + 1, [0.0], options={"maxiter": 200}).success
    assert np.geterr() == errors
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert capsys.readouterr() == ("", "")
