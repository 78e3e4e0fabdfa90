import math
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, strategies as st
from scipy.sparse.linalg import aslinearoperator

from mcpsolvers import Problem, diagnose, problems, read_nl, solve
from support.small_models import M, Recorded, affine, cubic, cubic_jacobian, exchange, unwrapped


def summary(problem, x=None):
    return [(found.kind, found.severity) for found in diagnose(problem, x).findings]


def only(problem, kind, x=None):
    (found,) = [found for found in diagnose(problem, x).findings if found.kind == kind]
    return found


def chain(n):
    return sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (n, n), format="lil")


def linear(matrix, exact=True, bounds=None):
    matrix = sp.csr_array(matrix)
    derivatives = {"jac": lambda x: matrix} if exact else {"jac_sparsity": matrix}
    return Problem(lambda x: matrix @ x - 1, np.zeros(matrix.shape[0]), bounds, **derivatives)


@pytest.mark.parametrize(
    "jac", [None, "3-point", "cs", cubic_jacobian, lambda x: aslinearoperator(cubic_jacobian(x))]
)
def test_a_healthy_model_has_no_findings_and_is_evaluated_only_in_its_box(jac):
    fun = Recorded(cubic)
    report = diagnose(Problem(fun, [0, 0, 3], (0, [1, np.inf, 3]), jac=jac))
    assert (report.ok, report.findings) == (True, ())
    assert "no fault found" in str(report)
    points = np.real(fun.points)
    assert np.all((points >= 0) & (points <= [1, np.inf, 3]))


HEALTHY = {
    "flat start": Problem(lambda x: x**3 - 1, [0, 0]),
    "flat region": Problem(lambda x: np.maximum(x - 50, 0) - 1, [0, 0]),
    "kinks": Problem(lambda x: np.abs(x) + 2 * x, np.zeros(50), jac=lambda x: np.diag(np.sign(x) + 2)),
    "large offset": Problem(lambda x: x - 1e12, [0, 0]),
    "steep start": Problem(lambda x: np.exp(x) - 2, [40, 0], jac=lambda x: np.diag(np.exp(x))),
    "single precision": Problem(lambda x: cubic(x).astype(np.float32), [1, 1, 1], jac=cubic_jacobian),
    "cone": Problem(affine, [1, 1, 1], (0, None)),
    "homogeneous": Problem(lambda x: M @ x, [1, 1, 1], (0, None)),
    "all fixed": Problem(lambda x: 0 * x, [1, 1], (1, 1)),
    "no variables": Problem(lambda x: x, []),
    "numeraire fixed": Problem(exchange, [1, 1], [(1, 1), (0, None)]),
    "normalised": Problem(lambda p: [exchange(p)[0], p.sum() - 1], [1, 1], (0, None)),
    "linear program": problems.transport(10),
    "obstacle": problems.obstacle(30),
    "control": problems.control(100),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_no_false_alarm(name):
    report = diagnose(HEALTHY[name])
    assert report.ok, str(report)


def test_no_error_and_few_warnings_on_the_corpus(corpus):
    files = sorted((corpus / "nl").glob("*.nl"))[::10]
    reports = [diagnose(read_nl(path)) for path in files if path.stat().st_size < 50_000]
    assert all(found.severity != "error" for report in reports for found in report.findings)
    assert sum(report.ok for report in reports) >= 0.85 * len(reports) > 0


def test_constant_rows_by_what_they_mean():
    names = ["used", "idle", "settled", "capped", "impossible", "fixed"]
    bounds = [(0, None), (0, None), (0, None), (0, 1), (0, None), (1, 1)]
    problem = Problem(lambda x: [x.sum() - 9, 0, 2, -2, -2, 0], np.ones(6), bounds, names=names)
    findings = diagnose(problem).findings
    assert [(found.kind, found.severity, found.rows) for found in findings] == [
        ("constant_row", "error", (4,)),
        ("zero_row", "warning", (1,)),
        ("constant_row", "note", (2, 3)),
    ]
    assert "F[impossible] is -2" in findings[0].message


def test_a_variable_in_no_row():
    found = only(Problem(lambda x: [x[0] - 1, x[0] ** 2 - 1], [3, 3], names=["a", "b"]), "zero_column")
    assert (found.severity, found.variables) == ("warning", (1,))
    assert "no row depends on b" in found.message


def test_a_jacobian_that_vanishes_only_at_the_point():
    problem = Problem(lambda x: 1 - x**2, [0], (-2, 2))
    assert only(problem, "flat").rows == (0,)
    assert summary(problem, [0.5]) == []


@pytest.mark.parametrize(("factor", "severity"), [(1e10, "warning"), (1e-10, "warning"), (1e6, "note")])
def test_bad_scaling(factor, severity):
    units = np.array([1, 1, 1, factor, 1])
    row = only(linear(sp.diags(units) @ chain(5)), "row_scale")
    column = only(linear(chain(5) @ sp.diags(units)), "column_scale")
    assert (row.severity, row.rows, column.severity, column.variables) == (severity, (3,), severity, (3,))


def test_structural_singularity_gives_both_parts():
    problem = Problem(lambda x: [x[0] + x[1], x[2] - 1, x[2] ** 2 - 2, x[3] + x[2]], np.ones(4))
    found = only(problem, "structural")
    assert (found.rows, found.variables) == ((1, 2), (0, 1))
    assert "with only x[2] to determine" in found.message


@pytest.mark.parametrize("n", [12, 3000])
@pytest.mark.parametrize("exact", [True, False])
def test_dependent_rows_are_named(n, exact):
    matrix = chain(n)
    matrix[[5]] = matrix[[1]] + 2 * matrix[[9]]
    found = only(linear(matrix, exact), "singular")
    assert (found.severity, found.rows) == ("warning", (1, 5, 9))


def test_a_floating_membrane_is_singular_throughout():
    side = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (40, 40), format="lil")
    side[0, 0] = side[-1, -1] = 1
    assert len(only(linear(sp.kronsum(side, side)), "singular").variables) == 1600


def test_dependent_rows_of_bounded_variables_are_a_note():
    problem = linear([[1, 1], [1, 1]], bounds=(0, None))
    assert summary(problem) == [("singular", "note")]
    assert "may not be unique" in only(problem, "singular", solve(problem)).message


@given(st.integers(0, 10**6), st.booleans())
def test_singularity_is_found_whatever_the_units(seed, singular):
    random = np.random.default_rng(seed)
    matrix, rows = random.normal(size=(8, 8)), np.sort(random.choice(8, 3, replace=False))
    if singular:
        matrix[rows[0]] = random.uniform(1, 2, 2) @ matrix[rows[1:]]
    left, right = 10 ** random.uniform(-2, 2, (2, 8))
    findings = diagnose(linear(left[:, None] * matrix * right)).findings
    assert [found.rows for found in findings if found.kind == "singular"] == [tuple(rows)] * singular


def production_economy(goods, activities, seed=0):
    """Prices, then activity levels, then one consumer's income."""
    random = np.random.default_rng(seed)
    technology = sp.random(goods, activities, min(1, 4 / goods), random_state=seed, format="csr")
    technology.data -= 0.7
    endowment, shares = random.uniform(1, 2, goods), np.full(goods, 1 / goods)

    def fun(x):
        prices, levels, income = x[:goods], x[goods:-1], x[-1]
        supply = endowment + technology @ levels - shares * income / prices
        return np.concatenate([supply, -technology.T @ prices, [income - endowment @ prices]])

    return Problem(fun, np.ones(goods + activities + 1), (1e-6, None))


@pytest.mark.parametrize(("goods", "activities"), [(3, 2), (4, 12), (150, 100)])
def test_a_missing_numeraire_names_the_prices_and_goes_when_one_is_fixed(goods, activities):
    problem = production_economy(goods, activities)
    assert only(problem, "numeraire").variables == (*range(goods), goods + activities)
    problem.bounds[0][0] = problem.bounds[1][0] = 1
    assert ("numeraire", "warning") not in summary(problem)


def test_a_missing_numeraire_shows_at_a_solution_too():
    assert "missing numeraire" in only(Problem(exchange, [1, 1], (0, None)), "numeraire", [6, 7]).message


def test_an_undefined_start_names_the_row_and_the_operation():
    found = only(Problem(lambda x: np.log(x), [1, 0], (0, None), names=["a", "b"]), "undefined")
    assert (found.severity, found.rows) == ("warning", (1,))
    assert "F[b] is -inf: divide by zero encountered in log" in found.message
    nowhere = only(Problem(lambda x: [math.log(-x[0])], [0], (0, 1)), "undefined")
    assert nowhere.severity == "error"
    assert "math.log(-x[0])" in nowhere.message


def test_an_undefined_derivative():
    problem = Problem(lambda x: np.sqrt(x) - 1, [1, 0], (0, None), jac=lambda x: np.diag(0.5 / np.sqrt(x)))
    assert only(problem, "undefined_jacobian").rows == (1,)
    assert diagnose(problem).ok
    assert summary(Problem(cubic, [1, 1, 1], jac=lambda x: M * np.nan)) == [("undefined_jacobian", "error")]


@given(st.integers(0, 39), st.integers(0, 39), st.sampled_from([0.01, -1, 100]))
def test_any_one_wrong_entry_is_found(i, j, error):
    matrix = chain(40).toarray()
    mistake = np.zeros((40, 40))
    mistake[i, j] = error
    problem = Problem(lambda x: matrix @ np.sin(x), np.ones(40), jac=lambda x: matrix * np.cos(x) + mistake)
    found = only(problem, "jacobian")
    assert (found.severity, found.rows, found.variables) == ("error", (i,), (j,))


@pytest.mark.parametrize(
    ("derivatives", "cause"),
    [
        ({"jac": lambda x: cubic_jacobian(x).T}, "transposed"),
        ({"jac": lambda x: -cubic_jacobian(x)}, "negated"),
        ({"jac": lambda x: M}, "d(F[0])/d(x[0]) is 4, but differences give 7."),
        ({"jac_sparsity": np.eye(3)}, "missing from jac_sparsity"),
    ],
)
def test_the_usual_mistakes_in_a_jacobian(derivatives, cause):
    assert cause in only(Problem(cubic, [1, 0, 0], **derivatives), "jacobian").message


def test_a_wrong_entry_that_vanishes_at_the_start_is_found():
    assert only(Problem(lambda x: x**4 + x, [0], jac=lambda x: 3 * x**3 + 1), "jacobian").rows == (0,)


def test_a_large_model_costs_few_evaluations():
    matrix = chain(20_000).tocsr()
    fun = Recorded(lambda x: matrix @ x + x**3)
    assert diagnose(Problem(fun, np.ones(20_000), (0, None), jac_sparsity=matrix)).findings == ()
    assert len(fun.points) < 100


def test_what_is_too_large_to_check_is_said():
    n = 8000
    assert "needs jac" in only(Problem(lambda x: x + x.sum(), np.ones(n)), "skipped").message
    operator = aslinearoperator(chain(n).tocsr())
    assert summary(Problem(operator.matvec, np.ones(n), jac=lambda x: operator)) == [("skipped", "note")]
    assert ("jacobian", "error") in summary(Problem(lambda x: x, np.ones(n), jac=lambda x: operator))
    ends = np.random.default_rng(0).integers(n, size=(2, 6 * n))
    tangle = sp.coo_array((np.full(6 * n, 0.1), ends), shape=(n, n)) + sp.identity(n)
    assert "numerical rank" in only(linear(tangle), "skipped").message


def test_the_report_groups_names_and_escapes_them():
    rows = ["<b>total</b>", *(f"market[{i}]" for i in range(30))]
    problem = Problem(lambda x: np.append(x.sum(), np.zeros(30)), np.full(31, -1), (0, 9), row_names=rows)
    problem.notices = ("The objective <cost> is ignored.",)
    report = diagnose(problem, np.append(-1, np.ones(30)))
    assert "market[0], market[1], market[2] and 27 more of market" in unwrapped(report)
    assert [found.kind for found in report.findings] == ["zero_row", "notice", "outside"]
    report = diagnose(problem, np.ones(31))
    text = "".join(ElementTree.fromstring(report._repr_html_()).itertext())
    assert "<b>total</b>" in text
    assert "<cost>" in text


def test_a_bug_in_f_propagates():
    with pytest.raises(KeyError):
        diagnose(Problem(lambda x: {}["gas"], [0]))


def transport(signs):
    """Shipments from two plants to two towns, the plants' rents, and the towns' prices."""
    ends = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [-1, 0, -1, 0], [0, -1, 0, -1]])
    M = np.block([[np.zeros((4, 4)), ends.T], [-ends, np.zeros((4, 4))]])
    return lambda x: signs * (M @ x + [1, 2, 3, 1, 10, 10, -4, -5])


def markets(signs):
    return lambda p: signs * (np.arange(1, 9) * p**0.5 - 20 * p.mean() ** 0.2 / p)


@pytest.mark.parametrize("model", [transport, markets])
@pytest.mark.parametrize("rows", [(), (4,), (7,), (6, 7)])
def test_reversed_rows_are_named_in_any_units(model, rows):
    signs = 10.0 ** np.random.default_rng(0).uniform(-2, 2, 8)
    signs[list(rows)] *= -1
    findings = diagnose(Problem(model(signs), np.ones(8), (1e-3, None))).findings
    assert [found.rows for found in findings if found.kind == "sign"] == [rows] * bool(rows)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(lambda x: 1 - x, [0.5]),
        Problem(lambda x: 1 - x, [0.5], (0, None), equations=True),
        Problem(lambda x: np.array([[0, 2], [3, 0]]) @ x - 1, [1, 1], (0, None)),
    ],
    ids=["free", "equation", "matrix game"],
)
def test_a_sign_that_is_no_mistake_is_not_named(problem):
    assert "sign" not in [found.kind for found in diagnose(problem).findings]
