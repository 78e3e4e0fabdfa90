"""The executables' protocol, called in this process."""

import numpy as np
import pytest
from pytest import approx

import mcpsolvers_ampl
import nlio
from mcpsolvers._methods import registry
from mcpsolvers_ampl import mcpsolve
from support.nl_models import BILLUPS_ROOT, X, Y, write_billups, write_model


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("mcpsolve_options", raising=False)
    return write_billups(tmp_path / "m.nl")


def answer(*options, stub="m"):
    assert mcpsolve([stub, "-AMPL", *options]) == 0
    return nlio.read_sol(f"{stub}.sol")


@pytest.mark.parametrize("name", mcpsolvers_ampl.__all__)
def test_the_asl_accepts_the_answer_of_each_executable(name, model, asl, capsys):
    assert getattr(mcpsolvers_ampl, name)(["m", "-AMPL"]) == 0
    verdict = asl.check(model)
    assert (verdict.code, verdict.x) == (0, approx([BILLUPS_ROOT]))
    assert verdict.message.startswith(f"{name} ")
    assert capsys.readouterr() == ("", "")


def test_a_person_sees_the_solution_and_gets_no_file(model, capsys):
    assert mcpsolve(["m.nl"]) == 0
    shown = capsys.readouterr().out
    assert shown.count("Solved") == 1
    assert any(all(word in line for word in ("price", "2.00498", "market")) for line in shown.splitlines())
    assert not model.with_suffix(".sol").exists()


@pytest.mark.parametrize(
    ("arguments", "written"),
    [(["-s", "m.nl"], "m.sol"), (["m", "wantsol=1"], "m.sol"), (["-oout.txt", "--", "m"], "out.txt")],
)
def test_other_ways_to_ask_for_the_file(arguments, written):
    assert mcpsolve(arguments) == 0
    assert nlio.read_sol(written).x == approx([BILLUPS_ROOT])


def test_wantsol_prints_the_values_alone(capsys):
    mcpsolve(["m", "wantsol=10"])
    heading, _, name, value = capsys.readouterr().out.split()
    assert (heading, name, float(value)) == ("variable", "price", approx(BILLUPS_ROOT))


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["-v"], "mcpsolve 0."),
        (["-?"], "usage: mcpsolve"),
        (["-="], "convergence_tolerance"),
        (["-=", "method=homotopy"], "curve_steps"),
        (["m", "-AMPL", "version"], "(mcpsolvers"),
        (["m", "-AMPL", "tol=1e-7", "tol=?"], "tol=1e-07"),
        (["m", "-AMPL", "outlev=2"], "worst row"),
    ],
)
def test_information(arguments, expected, capsys):
    assert mcpsolve(arguments) == 0
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize(
    "words",
    [["maxiter=1"], ["MaxIter", "1"], ["maxiter = 1"], ["maxiter", "=", "1"], ["tol=1e-9 maj_ite_lim='1'"]],
)
def test_spellings_of_an_assignment(words, monkeypatch):
    assert answer(*words).code == 400
    monkeypatch.setenv("mcpsolve_options", " ".join(words))
    assert answer().code == 400
    assert answer("maxiter=50").code == 0


def test_assignments_are_echoed_unless_told_not_to(capsys):
    answer("maxiter=50")
    assert capsys.readouterr().out == "maxiter=50\n"
    mcpsolve(["-e", "m", "-AMPL", "maxiter=50"])
    assert capsys.readouterr().out == ""


def test_paths_with_spaces_and_accents(tmp_path, monkeypatch):
    (tmp_path / "mon été").mkdir()
    write_billups(tmp_path / "mon été" / "un modèle.nl", variable_names=["prix du blé"])
    monkeypatch.setenv("mcpsolve_options", "logfile='mon été/l''un.log'")
    assert answer(stub="mon été/un modèle").x == approx([BILLUPS_ROOT])
    assert "Solved" in (tmp_path / "mon été" / "l'un.log").read_text(encoding="utf-8")
    answer("logfile=mon été/autre.log")
    assert (tmp_path / "mon été" / "autre.log").exists()


def test_result_codes(tmp_path):
    assert answer("time_limit=0").code == 402
    cases = {
        200: ([X], {"x0": [0], "lower": 1, "upper": 0}),
        503: ([("log", ("-", -1, X))], {"x0": [1], "lower": 0}),
        504: ([("+", X, Y)], {"x0": [0, 0]}),
        505: ([X, X], {"x0": [0], "row_upper": [0, np.inf]}),
        201: ([("+", ("^", X, 2), 1)], {"x0": [1]}),
        510: ([("+", ("*", X, ("+", X, 1)), 1)], {"x0": [1]}),
    }
    for code, (rows, data) in cases.items():
        write_model(tmp_path / "case.nl", rows, **data)
        assert answer("method=semismooth", "sideineq=2", stub="case").code == code


def test_slacks_stay_out_of_the_answer(tmp_path, asl):
    path = write_model(
        tmp_path / "side.nl", [("^", X, 2), X], x0=[3], row_lower=[4, 1], row_upper=[4, np.inf]
    )
    assert "side constraint" in answer(stub="side").message
    assert asl.check(path).x == approx([2])


def test_integer_variables_get_504_by_name(model):
    lines = model.read_text().splitlines(keepends=True)
    lines[6] = " 0 0 0 1 0\n"
    model.write_text("".join(lines))
    found = answer()
    assert (found.code, found.x) == (504, None)
    assert "integer variable: price" in found.message


def test_a_registered_method_passes_through_the_verdict(monkeypatch):
    monkeypatch.setattr(registry, "_methods", {})
    registry.register_method("oracle", lambda task, options: np.array([BILLUPS_ROOT]))
    registry.register_method("liar", lambda task, options: np.array([1.0]))
    assert answer("method=oracle", "scaling=none").code == 0
    assert answer("method=liar").code == 510


def test_check_examines_without_solving(tmp_path, capsys):
    write_model(tmp_path / "bad.nl", [("log", X)], x0=[-1], row_names=["utility"])
    assert mcpsolve(["--check", "bad"]) == 0
    assert "utility: log(-1)" in capsys.readouterr().out
    write_model(tmp_path / "bad.nl", [("+", X, Y)], x0=[0, 0])
    assert mcpsolve(["bad.nl", "--check"]) == 0
    assert "not square" in capsys.readouterr().out
    assert not (tmp_path / "bad.sol").exists()


def refusal(capsys, arguments, status):
    assert mcpsolve(arguments) == status
    (line,) = capsys.readouterr().err.splitlines()
    return line


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "no model"),
        (["-x", "m"], "unknown flag -x"),
        (["absent"], "cannot read absent.nl"),
        (["-om.nl", "m"], "would overwrite the model"),
    ],
)
def test_a_bad_command_line(arguments, cause, capsys, model):
    assert cause in refusal(capsys, arguments, 1)
    assert nlio.read(model).x0 == [3]


@pytest.mark.parametrize(
    ("option", "cause"),
    [("maxitr=1", "'maxiter'"), ("tol", "no value"), ("logfile='a", "quote"), ("tol=x", "number")],
)
def test_a_bad_option_leaves_no_earlier_answer(option, cause, capsys, model):
    answer()
    assert cause in refusal(capsys, ["m", "-AMPL", option], 1)
    assert not model.with_suffix(".sol").exists()


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("kept", [0, 0.3, 0.97])
def test_a_truncated_model_leaves_no_earlier_answer(binary, kept, capsys, model):
    answer()
    whole = write_billups(model, binary).read_bytes()
    model.write_bytes(whole[: int(kept * len(whole))])
    assert "m.nl" in refusal(capsys, ["m", "-AMPL"], 1)
    assert not model.with_suffix(".sol").exists()


def test_an_infinite_start_is_one_line(capsys, model):
    model.write_text(model.read_text().replace("0 3.0\n", "0 Infinity\n"))
    assert "price" in refusal(capsys, ["m", "-AMPL"], 1)


def test_places_that_cannot_be_written(capsys, model):
    assert "missing/m.sol" in refusal(capsys, ["-omissing/m.sol", "m"], 2)
    assert "missing/m.log" in refusal(capsys, ["m", "logfile=missing/m.log"], 2)
    model.with_suffix(".sol").mkdir()
    assert "is a directory" in refusal(capsys, ["m", "-AMPL"], 2)


@pytest.mark.parametrize("name", ["m.nl", "m.row", "m.col", "m.opt"])
@pytest.mark.parametrize("way", ["-o{}", "logfile={}"])
def test_no_output_replaces_an_input(name, way, tmp_path, capsys):
    (tmp_path / "m.opt").write_text("tol 1e-7\n")
    before = (tmp_path / name).read_bytes()
    assert mcpsolve(["m", "optfile=m.opt", way.format(f"./{name}")]) == 1
    assert "would overwrite" in capsys.readouterr().err
    assert (tmp_path / name).read_bytes() == before


def test_reading_the_file_counts_towards_the_time_limit(monkeypatch):
    clock = iter([0.0, 100.0])
    monkeypatch.setattr("mcpsolvers_ampl._job.perf_counter", lambda: next(clock))
    assert answer("time_limit=60").code == 402


def test_an_option_file_of_paths_defaults_with_comments(tmp_path):
    (tmp_path / "p.opt").write_text("restart_limit 3 * the default\nmajor_iteration_limit 0;\t# at once\n")
    assert answer("method=proxi", "optfile=p.opt").code == 400


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["m", "optfile=p.opt"], "p.opt, line 2: option maxiter must be an integer"),
        (["m", "tol=", "maxiter=3"], "option tol must be"),
        (["p.opt"], "p.opt is not a .nl file"),
    ],
)
def test_a_slip_is_reported_where_it_was_made(arguments, message, tmp_path, capsys):
    (tmp_path / "p.opt").write_text("* limits\nmajor_iteration_limit 1,000\n")
    assert mcpsolve(arguments) == 1
    assert message in capsys.readouterr().err
