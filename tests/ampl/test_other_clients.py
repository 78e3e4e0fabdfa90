"""Scripts and programs that were written for PATH or for any ASL solver."""

import os
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import nlio
from mcpsolvers import Status, read_nl, write_nl
from mcpsolvers._frontend import session
from mcpsolvers_ampl import mcpsolve
from support.nl_models import BILLUPS_ROOT, X, Y, write_billups, write_model
from support.nl_samples import lines

KEYWORDS = """convtol=1e-7 crashchglim=1 crashiterlim=20 crashmethod=1 crashmindim=1 cumuliterlim=9000 debug=0
lemkestart=2 license=secret logfile=a.log majiterlim=400 maxfwd=5 miniterlim=900 nms=1 nmsmemsize=10
nmsmstepfreq=10 nmsreffactor=20 nmssearchtype=1 optfile=a.opt outcrashiter=1 outcrashiteraf=1 outerrors=1
outlev=1 outlinearmodel=0 outmajiter=1 outmajiterf=1 outminiter=0 outminiterf=500 outoptions=1 outwarnings=1
proxpertur=0.1 restartlim=3 sideineq=1 sqwarn=1 statusfile=a.st timelim=600 version wantsol=1"""


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("mcpsolve", "path", "pathampl"):
        monkeypatch.delenv(f"{name}_options", raising=False)
    return write_billups(tmp_path / "m.nl")


def answer(*options, stub="m"):
    assert mcpsolve([stub, "-AMPL", *options]) == 0
    return nlio.read_sol(f"{stub}.sol")


@pytest.mark.parametrize("method", ["auto", "proxi", "semismooth", "smooth", "homotopy", "lmad"])
def test_every_keyword_of_paths_driver_is_accepted_and_no_licence_is_shown(method, capsys):
    Path("a.opt").touch()
    found = answer(*KEYWORDS.split(), f"method={method}", "convtol=?", "nms=?")
    assert (found.code, found.x) == (0, approx([BILLUPS_ROOT]))
    shown = capsys.readouterr().out
    assert "convtol=1e-07" in shown
    assert "secret" not in shown + found.message + Path("a.log").read_text(encoding="utf-8")


def test_a_calibration_check_takes_no_step():
    found = answer("cumuliterlim=0")
    assert (found.code, found.x.tolist()) == (400, [3])
    assert "residual 3.0e+00" in found.message


def test_the_name_of_the_answer_may_be_a_word_of_its_own(capsys):
    assert mcpsolve(["-o", "out.sol", "m"]) == 0
    assert nlio.read_sol("out.sol").x == approx([BILLUPS_ROOT])
    assert mcpsolve(["m", "-o"]) == 1
    assert "-o needs" in capsys.readouterr().err


@pytest.mark.parametrize(("later", "code"), [(None, 400), ("", 400), ("majiterlim=99", 0)])
def test_under_the_name_pathampl_both_variables_count(later, code, monkeypatch):
    from mcpsolvers_ampl._command import Command

    monkeypatch.setenv("path_options", "majiterlim=0")
    if later is not None:
        monkeypatch.setenv("pathampl_options", later)
    monkeypatch.setattr(sys, "argv", ["pathampl", "m", "-AMPL"])
    command = Command("mcpsolve", None)
    command.read_assignments()
    assert answer(*(f"{key}={value}" for key, value in command.assignments)).code == code


@pytest.mark.parametrize("line", [" 0 0 0 0", " 0 0"])
def test_no_code_is_written_unless_the_header_asks_for_one(line, model, asl):
    lines = model.read_text().splitlines()
    lines[5] = line
    model.write_text("\n".join(lines) + "\n")
    assert nlio.read_sol(asl.answer(model)).code is None
    assert answer().code is None
    assert float(Path("m.sol").read_text().split()[-1]) == approx(BILLUPS_ROOT)


@pytest.mark.skipif(os.name != "posix", reason="CasADi starts the solver through a POSIX shell")
def test_casadi_reads_the_right_point():
    casadi = pytest.importorskip("casadi")
    x = casadi.SX.sym("x", 2)
    stated = {"x": x, "f": x[0], "g": casadi.vertcat(x[0] ** 3 + x[1] - 11, x[0] - x[1] + 1)}
    program = Path(sysconfig.get_path("scripts")) / "mcpsolve"
    solver = casadi.nlpsol("s", "ampl", stated, {"solver": str(program)})
    assert solver(x0=[1, 1], lbg=0, ubg=0)["x"].full().ravel() == approx([2, 3])


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"status": Status.SUSPECT, "success": False}, 520),
        ({"status": Status.ACCEPTABLE, "residual": 1e-4}, 100),
        ({"status": Status.ACCEPTABLE, "residual": 1e-7}, 0),
    ],
)
def test_doubts_show_in_the_code(changes, code, monkeypatch):
    solve = session.solve_prepared
    monkeypatch.setattr(session, "solve_prepared", lambda *a, **k: solve(*a, **k)._replace(**changes))
    assert answer().code == code


def write_markets(path, stock):
    """Two goods at the prices 1 and x, both markets, and an income y that counts one of 2 units."""
    rows = [("*", 0.5, Y), ("/", ("*", 0.5, Y), X), ("-", Y, ("*", 2, X))]
    sides = {"row_lower": [1, stock, 1], "row_upper": [1, stock, 1]}
    return write_model(path, rows, x0=[1, 1], lower=1e-4, row_names=["corn", "iron", "income"], **sides)


def test_an_equation_that_walras_law_implies_may_stay(tmp_path, asl):
    path = write_markets(tmp_path / "cge.nl", 2)
    assert "Set aside 1 surplus equation" in answer(stub="cge").message
    verdict = asl.check(path)
    assert (verdict.code, np.sort(verdict.x)) == (0, approx([0.5, 2]))


def test_a_surplus_equation_that_does_not_hold_gets_504(tmp_path):
    write_markets(tmp_path / "cge.nl", 3)
    found = answer(stub="cge")
    assert (found.code, found.x) == (504, None)
    assert all(word in found.message for word in ("3 equations for 2 variables", "iron", "misses by"))


def as_jump_writes(objective="n0", gradient=""):
    """x >= 0 complements x - 2, beside a variable in no row that starts at 7."""
    header = "g3 1 1 0| 2 1 1 0 0 0| 0 1 1 0 0 0| 0 0| 0 0 0| 0 0 0 1| 0 0 0 0 0| 1 {}| 0 0| 0 0 0 0 0"
    header = header.format(1 if gradient else 0)
    segments = f"C0|n-2|O0 0|{objective}|x2|0 0|1 7|r|5 1 1|b|2 0|2 0|k1|1|J0 1|0 1{gradient}"
    Path("jump.nl").write_bytes(lines(f"{header}|{segments}"))
    return answer(stub="jump")


def test_a_variable_in_no_row_keeps_its_start_and_a_constant_objective_gets_no_notice():
    found = as_jump_writes()
    assert (found.code, found.x.tolist()) == (0, [approx(2), 7])
    assert "_svar[2]" in found.message and "objective" not in found.message
    write_nl(read_nl("jump.nl"), "copy.nl")
    assert nlio.read("copy.nl").upper.tolist() == [np.inf, np.inf]


@pytest.mark.parametrize(("objective", "gradient"), [("n0", "|G0 1|{} 1"), ("o44|v{}", "")])
def test_an_objective_with_a_variable_is_not_passed_over(objective, gradient):
    found = as_jump_writes(objective.format(0), gradient.format(0))
    assert found.code == 0 and "objective is ignored" in found.message
    found = as_jump_writes(objective.format(1), gradient.format(1))
    assert found.code == 504 and "MPEC" in found.message
