"""examples/ampl holds Braess's network, on which every trip takes 92 minutes."""

import runpy
from pathlib import Path

import pytest
from pytest import approx

import nlio
from mcpsolvers import read_nl
from mcpsolvers_ampl import mcpsolve

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "ampl"


def test_the_file_gives_the_known_equilibrium(tmp_path):
    assert mcpsolve([f"-o{tmp_path / 'traffic.sol'}", str(EXAMPLE / "traffic.nl")]) == 0
    names = read_nl(EXAMPLE / "traffic.nl").names
    found = dict(zip(names, nlio.read_sol(tmp_path / "traffic.sol").x, strict=True))
    assert (found["minutes[home]"], found["flow[north,south]"]) == approx((92, 2))


def test_the_script_states_the_same_model_and_the_paradox():
    pyo = pytest.importorskip("pyomo.environ")
    script = runpy.run_path(str(EXAMPLE / "make_nl.py"))
    model, solver = script["model"], pyo.SolverFactory("mcpsolve")
    solver.solve(model)
    assert model.minutes["home"].value == approx(92)
    model.flow["north", "south"].fix(0)
    solver.solve(model)
    assert model.minutes["home"].value == approx(83)
