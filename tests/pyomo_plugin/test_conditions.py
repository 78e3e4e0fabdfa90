"""The meaning of each form of condition, and of the models around them."""

import math

import numpy as np
import pytest
from hypothesis import given, strategies as st
from pytest import approx

import mcpsolvers_pyomo
from mcpsolvers_ampl import mcpsolve
from support.pyomo_models import C, Complementarity, complements, model, printed, pyo, solve, solved


@given(
    senses=st.tuples(st.sampled_from([1, -1]), st.sampled_from([1, -1])),
    numbers=st.tuples(*[st.integers(-3, 3)] * 3),
    plain=st.booleans(),
    swap=st.booleans(),
    mutable=st.booleans(),
)
def test_two_inequalities_hold_and_one_is_tight(senses, numbers, plain, swap, mutable):
    m = model()
    a, b, c = numbers
    m.p = pyo.Param([0, 1], initialize={0: a, 1: b}, mutable=mutable)
    # The slope's sign makes both slacks grow together, so that there is exactly one solution.
    bodies = [m.x if plain else 2 * m.x + 1, senses[0] * senses[1] * (m.x**3 + m.x) + c]
    sides = [bodies[k] >= m.p[k] if senses[k] > 0 else bodies[k] <= m.p[k] for k in (0, 1)]
    m.c = C(*(sides[::-1] if swap else sides))
    solved(m)
    assert min(senses[k] * pyo.value(bodies[k] - m.p[k]) for k in (0, 1)) == approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("bounded", "root", "answer"),
    [
        (lambda m: (0, m.x, 5), 7, 5),
        (lambda m: (None, m.x, None), 7, 7),
        (lambda m: pyo.inequality(0, m.x, None), -7, 0),
        (lambda m: pyo.inequality(None, m.x, 5), 7, 5),
        (lambda m: pyo.inequality(-math.inf, m.x, math.inf), -7, -7),
        (lambda m: pyo.inequality(m.y, m.x, 2 * m.y), 7, 6),
    ],
)
def test_other_spellings_of_a_box(bounded, root, answer):
    m = model()
    m.y.fix(3)
    m.c = C(bounded(m), m.x - root)
    solved(m)
    assert m.x.value == approx(answer)


@pytest.mark.parametrize(
    ("sides", "cause"),
    [
        (lambda m: (m.x, m.x - 1), "no single meaning"),
        (lambda m: (m.x - 1 <= 0, m.x), "no single meaning"),
        (lambda m: (pyo.inequality(0, m.x, 5), m.x - 7 >= 0), "no single meaning"),
        (lambda m: (m.x == 1, m.y == 1), "Both sides"),
        (lambda m: (pyo.inequality(0, m.x, m.y), m.x - 7), "not fixed"),
        (lambda m: (m.x >= 0, False), "infeasible"),
        (lambda m: (m.x >= 0, "f"), "not str"),
        (lambda m: (m.x >= math.nan, m.x + 1 >= 0), "NaN"),
    ],
)
def test_a_condition_without_one_meaning_is_named(sides, cause):
    m = model()
    m.puzzle = C(*sides(m))
    with pytest.raises(ValueError, match=cause) as raised:
        solve(m)
    assert "puzzle" in str(raised.value)


@pytest.mark.parametrize("swap", [False, True])
def test_of_two_plain_variables_the_multiplier_is_paired(swap):
    """Pairing x would let its declared lower bound excuse a negative multiplier."""
    m = model(x={"bounds": (0, None)})
    sides = [m.y >= 0, m.x <= 5]
    m.c = C(*(sides[::-1] if swap else sides))
    m.e = pyo.Constraint(expr=m.x + 1 + m.y == 0)
    assert not pyo.check_optimal_termination(solve(m))
    m.e.set_value(m.x - 7 + m.y == 0)
    solved(m)
    assert (m.x.value, m.y.value) == approx((5, 2))


def test_a_variable_in_two_conditions():
    m = model()
    m.first = C(m.x >= 0, m.x - 7 + m.y >= 0)
    m.second = C(m.x <= 5, 2 * m.y >= 0)
    solved(m)
    assert (m.x.value, m.y.value) == approx((5, 2))


def test_an_infinite_capacity_has_no_price():
    m = model(y={"initialize": 4})
    m.first = C(m.x >= 0, m.x - 7 + m.y >= 0)
    m.second = C(m.y >= 0, 2 * m.x <= math.inf)
    solved(m)
    assert (m.x.value, m.y.value) == approx((7, 0))


def regions():
    m = pyo.ConcreteModel()
    m.cap = pyo.Param(initialize=3, mutable=True)
    m.region = pyo.Block(["north", "south"])
    for demand, region in zip((2, 9), m.region.values(), strict=True):
        region.plant = pyo.Block()
        region.q = pyo.Var([1, 2], initialize=1)
        region.price = pyo.Expression(expr=demand - sum(region.q.values()))
        region.plant.c = Complementarity([1, 2])
        for i in (1, 2):
            region.plant.c.add(
                i, complements(pyo.inequality(0, region.q[i], m.cap), i * region.q[i] - region.price)
            )
    return m


def outputs(m):
    return [q.value for region in m.region.values() for q in region.q.values()]


def test_nested_blocks_named_expressions_and_mutable_parameters():
    m = regions()
    m.alias = pyo.Reference(m.region[:].plant.c[:])
    solved(m)
    assert outputs(m) == approx([0.8, 0.4, 3, 2])
    m.cap = 10
    solved(m)
    assert outputs(m) == approx([0.8, 0.4, 3.6, 1.8])
    m.del_component(m.alias)
    m.region["south"].deactivate()
    m.cap = 0.5
    solved(m)
    assert outputs(m) == approx([0.5, 0.5, 3.6, 1.8])


def test_only_values_change():
    m = regions()
    m.extra = pyo.Var()
    m.general = C(m.extra + 1 >= 0, m.extra + m.region["north"].q[1] + m.cap >= m.extra / 2)
    before = printed(m)
    results = solved(m, load_solutions=False)
    assert printed(m) == before
    m.solutions.load_from(results)
    assert [*outputs(m), m.extra.value] == approx([0.8, 0.4, 3, 2, -1])


def test_a_block_without_a_model():
    b = pyo.Block(concrete=True)
    b.x = pyo.Var()
    b.c = C(b.x >= 0, b.x - 2 >= 0)
    solved(b)
    assert b.x.value == approx(2)


def test_a_released_condition_need_not_be_defined():
    m = model()
    m.x.fix(0)
    m.c = C(m.x >= 0, m.y / m.x >= 1)
    m.d = C(m.y >= 0, m.y - 2 >= 0)
    assert "c (F = nan)" in solved(m).solver.message
    assert m.y.value == approx(2)


def test_a_named_expression_of_parameters_is_a_bound():
    m = model()
    m.p = pyo.Param(initialize=2, mutable=True)
    m.floor = pyo.Expression(expr=2 * m.p)
    m.c = C(m.x >= m.floor, m.x + 1 >= 0)
    assert solved(m).problem.number_of_variables == 1
    assert m.x.value == 4


def test_a_start_that_is_nan_is_named():
    m = model()
    m.c = C(m.x >= 0, m.x - 1 >= 0)
    m.x.set_value(math.nan, skip_validation=True)
    with pytest.raises(ValueError, match=r"value of x.* NaN"):
        solve(m)


def test_diagnostics_use_the_components_names():
    m = model(x={"initialize": 0})
    m.market = C(m.x >= 0, pyo.log(m.x) >= 1)
    assert "market: log(0)" in str(mcpsolvers_pyomo.diagnose(m))
    solved(m)
    table = mcpsolvers_pyomo.pair_table(m).to_dict()
    assert (table["variable"], table["row"], table["case"]) == (["x"], ["market"], ["between"])
    assert table["x"] == approx([math.e])


def test_crossed_bounds_are_named():
    m = model(x={"bounds": (None, 1)})
    m.c = C(m.x >= 2, m.x + 1 >= 0)
    with pytest.raises(ValueError, match="x has lower bound 2 and upper bound 1"):
        solve(m)


@pytest.mark.parametrize("product", [False, True])
@pytest.mark.parametrize(
    ("y", "cause"), [(None, "y is fixed but has no value"), (0, "1/y has no finite value")]
)
def test_an_undefined_constant_is_named(y, cause, product):
    m = model()
    m.y.fix(y)
    m.market = C(m.x >= 0, (pyo.exp(m.x * (1 / m.y)) if product else m.x + 1 / m.y) >= 0)
    with pytest.raises(ValueError, match=f"market cannot be evaluated: {cause}"):
        solve(m)


def test_a_row_that_is_nowhere_defined_is_named():
    m = model()
    m.market = C(m.x >= 0, pyo.log(-1 - m.x) >= 0)
    results = solve(m)
    assert results.solver.id == 503
    assert "market: log(" in results.solver.message


def test_components_that_would_be_ignored_are_refused():
    from pyomo.gdp import Disjunction

    m = model()
    m.c = C(m.x >= 0, m.x - 1 >= 0)
    m.v = pyo.Var([1, 2], bounds=(0, 1))
    m.special = pyo.SOSConstraint(var=m.v, sos=1)
    with pytest.raises(ValueError, match="special is an active SOSConstraint"):
        solve(m)
    m.special.deactivate()
    solved(m)
    m.either = Disjunction(expr=[[m.x <= 0], [m.x >= 2]])
    with pytest.raises(ValueError, match=r"either.* is an active Disjunct"):
        solve(m)


def test_an_external_function_is_refused_by_name():
    m = model()
    m.f = pyo.ExternalFunction(library="absent.so", function="bessel")
    m.c = C(m.x >= 0, m.f(m.x) >= 0)
    with pytest.raises(ValueError, match="bessel"):
        solve(m)


def test_what_is_no_mcp_is_told_what_it_is():
    m = model()
    with pytest.raises(ValueError, match="no active Complementarity or Constraint"):
        solve(m)
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + m.y**2)
    with pytest.raises(ValueError, match="optimisation model"):
        solve(m)
    m.c = C(m.x >= 0, m.x - m.y >= 0)
    with pytest.raises(ValueError, match="MPEC"):
        solve(m)
    with pytest.raises(ValueError, match="create_instance"):
        solve(pyo.AbstractModel())
    with pytest.raises(TypeError, match="not str"):
        solve("model.nl")


@pytest.mark.parametrize("binary", [False, True])
def test_the_asl_finds_the_same_solution_in_an_export(tmp_path, asl, binary):
    m = regions()
    path = tmp_path / "regions.nl"
    mcpsolvers_pyomo.write_nl(m, path, binary=binary)
    assert mcpsolve([str(path), "-AMPL"]) == 0
    verdict = asl.check(path)
    assert (verdict.code, verdict.residual) == (0, approx(0, abs=1e-7))
    assert np.sort(verdict.x) == approx([0.4, 0.8, 2, 3])
    assert "region[south].plant.c[2]" in path.with_suffix(".row").read_text().splitlines()


def test_an_inequality_on_a_partner_that_is_in_no_row_holds_too():
    m = model(x={"initialize": -3})
    m.c = C(m.y == 1, pyo.inequality(2, m.x, 4))
    solved(m)
    assert (m.x.value, m.y.value) == approx((2, 1))


@pytest.mark.parametrize(
    "bound", [lambda m: (m.p - 2) ** 0.5, lambda m: 1 / m.p, lambda m: m.unset, lambda m: math.inf]
)
def test_a_bound_without_a_usable_value_names_its_condition(bound):
    m = model()
    m.p, m.unset = pyo.Param(initialize=0, mutable=True), pyo.Param(mutable=True)
    m.supply = C(m.x >= 0, m.x >= bound(m))
    with pytest.raises(ValueError, match=r"bound .* in supply"):
        solve(m)


def test_variables_fixed_at_an_earlier_solution_leave_their_equation_satisfied():
    m = model()
    m.y.fix(2 + 1e-8)
    m.earlier = pyo.Constraint(expr=m.y**2 == 4)
    m.c = C(m.x >= 0, m.x >= m.y)
    assert "differ by up to 4.0e-08" in solved(m).solver.message
    assert m.x.value == approx(2)
    with pytest.raises(ValueError, match="earlier, and the two sides differ by 4e-08"):
        solve(m, options={"tol": 1e-10})


def test_a_violated_inequality_in_fixed_variables_is_named():
    m = model()
    m.y.fix(4)
    m.cap = pyo.Constraint(expr=m.y <= 1)
    m.c = C(m.x >= 0, m.x >= 2)
    with pytest.raises(ValueError, match="in cap, and the two sides differ by 3"):
        solve(m)


def test_an_indexed_block_is_told_what_to_solve():
    m = model()
    m.regions = pyo.Block([1, 2])
    with pytest.raises(TypeError, match="regions is an indexed block"):
        solve(m.regions)


def test_a_surplus_equation_may_stay_only_if_the_others_imply_it():
    m = model()
    m.y.fix(1)
    m.corn = pyo.Constraint(expr=m.y / m.x == 2)
    m.iron = pyo.Constraint(expr=2 * m.x / m.y == 1)
    m.x.value = 1
    assert "Set aside 1 surplus equation" in solved(m).solver.message
    assert m.x.value == approx(0.5)
    m.iron.set_value(2 * m.x / m.y == 3)
    with pytest.raises(ValueError, match=r"(?s)rows: corn, iron.*Walras.*misses by"):
        solve(m)
    assert m.x.value == approx(0.5)


def test_a_constraint_inside_a_condition_counts():
    m = model()
    m.c = C(m.x >= 0, m.x >= m.y)
    m.c.demand = pyo.Constraint(expr=m.y == 2)
    solved(m)
    assert m.x.value == approx(2)


@pytest.mark.parametrize("transformation", ["mpec.standard_form", "mpec.simple_nonlinear"])
def test_the_constraints_that_pyomo_puts_inside_a_box_condition_do_not(transformation):
    m = model()
    m.c = C(m.x - 7, pyo.inequality(0, 2 * m.x, 5))
    pyo.TransformationFactory(transformation).apply_to(m)
    assert solved(m).problem.number_of_constraints == 2
    assert m.x.value == approx(2.5)
