"""Certificates of infeasibility as the suffix iis, from Pyomo and from the executables."""

import sysconfig
from pathlib import Path

import pytest

import mcpsolvers_pyomo
import nlio
from mcpsolvers import Status
from mcpsolvers._frontend import session
from mcpsolvers_ampl import mcpsolve
from support.pyomo_models import C, model, pyo, solve, solved

LOW, FIX, UPP, MEM, PMEM, PLOW, PUPP = range(1, 8)


def shortage():
    """A demand of 8 against a capacity of 5, beside a market that is in order."""
    m = model(x={"bounds": (0, 5)}, price={}, spare={})
    m.need = pyo.Param(initialize=8, mutable=True)
    m.profit = C(pyo.inequality(0, m.x, 5), 2 + m.x - m.price)
    m.market = C(m.price >= 0, m.spare >= m.need)
    m.delivery = pyo.Constraint(expr=m.spare == m.x)
    m.other = C(m.y >= 0, m.y >= 1)
    m.iis = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def members(m):
    return {component.name: value for component, value in m.iis.items()}


def by_executable(m, folder):
    mcpsolvers_pyomo.write_nl(m, folder / "m.nl")
    assert mcpsolve([str(folder / "m.nl"), "-AMPL"]) == 0
    found, read = nlio.read_sol(folder / "m.sol"), nlio.read(folder / "m.nl")
    names = {"variable": read.variable_names, "row": read.row_names}
    pairs = (pair for _, target, values in found.suffixes for pair in zip(names[target], values, strict=True))
    return found.code, {name: value for name, value in pairs if value}


def test_the_conflicting_components_are_marked_until_the_model_is_mended(tmp_path):
    m, expected = shortage(), {"market": MEM, "delivery": MEM, "x": UPP}
    assert by_executable(m, tmp_path) == (201, expected)
    assert solve(m).solver.termination_condition == "infeasible"
    assert members(m) == expected
    m.need = 4
    solved(m)
    assert not members(m)


def test_a_side_constraint_is_marked_in_place_of_its_slack():
    m = model()
    m.c, m.cap = C(m.x >= 0, m.x >= 3), pyo.Constraint(expr=m.x <= 2)
    m.iis = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m).solver.id == 201 and members(m) == {"c": MEM, "cap": MEM}


def test_without_a_proof_nothing_is_called_infeasible(monkeypatch, tmp_path):
    def unproved(*arguments):
        outcome = solve_prepared(*arguments)
        certificate = outcome.certificate._replace(proved=False)
        return outcome._replace(status=Status.APPEARS_INFEASIBLE, certificate=certificate)

    solve_prepared = session.solve_prepared
    monkeypatch.setattr(session, "solve_prepared", unproved)
    m, expected = shortage(), {"market": PMEM, "delivery": PMEM, "x": PUPP}
    assert by_executable(m, tmp_path) == (511, expected)
    assert solve(m).solver.termination_condition == "other" and members(m) == expected


def test_pyomos_own_reader_takes_the_suffix_with_its_table():
    m = model(x={"bounds": (0, 5)})
    m.need, m.iis = pyo.Constraint(expr=m.x == 8), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    script = Path(sysconfig.get_path("scripts")) / "mcpsolve"
    results = pyo.SolverFactory("asl", solver="mcpsolve", executable=str(script)).solve(m)
    assert results.solver.termination_condition == "infeasible" and members(m) == {"need": MEM, "x": UPP}


@pytest.mark.parametrize(
    ("relation", "expected"),
    [
        (lambda m: m.x == 3, (201, {"rule": MEM, "x": FIX})),
        (lambda m: 1e15 * m.x * 1.1 * 1.1 - 1e15 * m.x**2 * 0.605 == 0.01, (0, {})),
        (lambda m: pyo.log(-m.x) == 0, (503, {})),
    ],
    ids=["proved", "rounding", "undefined"],
)
def test_a_constant_row_is_infeasible_only_beyond_its_rounding(relation, expected, tmp_path):
    m = model(x={"bounds": (2, 2)})
    m.c, m.rule = C(m.y >= 0, m.y >= 1), pyo.Constraint(expr=relation(m))
    assert by_executable(m, tmp_path) == expected


def test_crossed_bounds_are_marked(tmp_path):
    m = model(x={"bounds": (3, 2)})
    m.rule = pyo.Constraint(expr=m.x == 1)
    assert by_executable(m, tmp_path) == (200, {"x": FIX})
