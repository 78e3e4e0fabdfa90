"""Each private name of Pyomo that the plugin uses still does what it relies on."""

import re
from pathlib import Path

import pytest

import mcpsolvers_pyomo
from support.pyomo_models import C, billups, model, pyo, solve

private = pytest.importorskip("mcpsolvers_pyomo._compat")


def test_a_condition_keeps_its_arguments():
    m = model()
    sides = (m.x >= 0, m.y >= 0)
    m.c = C(*sides)
    assert all(kept is given for kept, given in zip(private.arguments_of(m.c), sides, strict=True))


def test_an_empty_block_is_told_from_one_with_components():
    m = billups()
    assert not private.may_hold_components(m.c)
    m.c.own = pyo.Var()
    assert private.may_hold_components(m.c)


def test_an_operator_can_be_applied_to_numbers():
    m = model()
    assert private.applied(m.x**m.y, [2, 5]) == 32


def test_an_external_function_tells_its_name():
    m = model()
    m.f = pyo.ExternalFunction(library="absent.so", function="bessel")
    assert private.function_name(m.f(m.x)) == "f (bessel)"


def test_a_value_can_be_moved_out_of_its_domain_and_comes_back():
    m = model(x={"initialize": 1})
    m.p = pyo.Param(initialize=3, mutable=True, within=pyo.Integers)
    with pytest.raises(KeyError), private.moved([m.p, m.x], [0.5, 2.0]):
        assert pyo.value(m.p + m.x) == 2.5
        raise KeyError
    assert (m.p.value, m.x.value) == (3, 1)


def test_results_carry_their_symbols():
    m = billups()
    m.solutions.load_from(solve(m, load_solutions=False))
    assert m.x.value == pytest.approx(1 + 1.01**0.5)


def test_pyomo_reads_the_solver_objects_fields(tmp_path):
    solver = pyo.SolverFactory("mcpsolve")
    solver.solve(billups(), logfile=tmp_path / "run.log")
    assert solver.has_capability("linear") and len(solver.version()) == 4
    assert "_log_file" in vars(pyo.SolverFactory("asl")) and solver._log_file == str(tmp_path / "run.log")


def test_a_slice_tells_its_pattern():
    m = pyo.ConcreteModel()
    m.q, m.b = pyo.Var([1, 2], [3], [4]), pyo.Block([1], [2])
    assert private.plain_slice(m.q[2, :, 4]) == (m.q, {0: 2, 2: 4}, 3)
    assert [private.plain_slice(item) for item in (m.q[2, ...], m.b[1, :].q, [m.q])] == [None] * 3


def test_no_other_module_uses_one():
    known = "args|args_|call_stack|len|decl|data|value|fcn|smap|smap_id|apply_operation|capabilities|log_file"
    names = rf"\._({known})\b"
    sources = Path(mcpsolvers_pyomo.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if re.search(names, path.read_text("utf-8"))] == ["_compat.py"]


def test_an_old_pyomo_is_told_so(monkeypatch):
    m = billups()
    monkeypatch.setattr("pyomo.version.version_info", (6, 6, 2, "final", 0))
    assert not pyo.SolverFactory("mcpsolve").available(exception_flag=False)
    for use in (solve, mcpsolvers_pyomo.diagnose, mcpsolvers_pyomo.sensitivity):
        with pytest.raises(ImportError, match=r"needs Pyomo 6\.7\.3 or later, but this is Pyomo 6\.6\.2"):
            use(m)
