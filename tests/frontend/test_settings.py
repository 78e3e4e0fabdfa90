"""Options under our names and PATH's, given directly or in a file."""

import pytest

from mcpsolvers._frontend.settings import Settings


def settings(solver="semismooth", **options):
    return Settings(solver, options.items())


def test_paths_names_and_their_abbreviations():
    found = settings(con_tol="1e-9", MAJOR_iteration_limit="7", tim_lim=3, output="no", res_lim=1)
    assert (found.tol, found.outlev, found.notices) == (1e-9, 0, [])
    assert found.options == {"maxiter": "7", "time_limit": 3, "restart_limit": 1}


def test_paths_other_options_give_one_notice():
    found = settings(crash_method="pnewton", out_min_ite="no", nms="yes", lemke_start="first")
    assert found.options == {}
    assert found.notices == [
        "These options of PATH have no effect here: crash_method, out_min_ite, nms, lemke_start."
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outlevel": 1}, "did you mean 'outlev'"),
        ({"convergence": 1}, "did you mean 'convergence_tolerance'"),
        ({"tol": "-1"}, "tol must be a finite number"),
        ({"tol": "nan"}, "tol must be a finite number"),
        ({"outlev": "1.5"}, "outlev must be an integer"),
        ({"output": "loud"}, "yes or no"),
        ({"maxiter": "many"}, "maxiter must be an integer"),
        ({"method": "semismoth"}, "did you mean 'semismooth'"),
        ({"optfile": "absent.opt"}, "cannot read the option file absent.opt"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        settings("mcpsolve", **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_an_option_file_in_any_encoding(tmp_path, encoding, newline):
    lines = ["con_tol 1e-9;", "* réglages", "", "maxiter = 7 # few", "logfile mon été.log", "bogus 1", "", ""]
    path = tmp_path / "mes réglages.opt"
    path.write_bytes(newline.join(lines).encode(encoding))
    found = settings(maxiter=1, optfile=path, time_limit=2)
    assert (found.tol, found.logfile, found.options) == (
        1e-9,
        "mon été.log",
        {"maxiter": "7", "time_limit": 2},
    )
    assert found.notices == [f"Skipped the unknown option 'bogus' in {path}, line 6."]


def test_the_drivers_keywords_are_honoured_where_they_have_a_meaning():
    found = settings(convtol="1e-9", timelim=3, majiterlim=7, crashmethod=0, nmsmemsize=2, proxpertur=0)
    assert found.tol == 1e-9
    assert found.options == {"time_limit": 3, "maxiter": 7, "crash_method": "none", "nms_memory_size": 2}
    assert found.notices == ["These options of PATH have no effect here: proxpertur."]


@pytest.mark.parametrize(
    ("options", "maxiter"),
    [
        ({"cumuliterlim": 0, "majiterlim": 500}, 0),
        ({"maxiter": 5, "cum_ite_lim": 10000}, 5),
        ({"cumulative_iteration_limit": 10**6}, None),
    ],
)
def test_the_cumulative_limit_only_lowers_maxiter(options, maxiter):
    assert settings(**options).options.get("maxiter") == maxiter


@pytest.mark.parametrize("solver", ["mcpsolve", "proxi", "semismooth", "smooth", "homotopy", "lmad"])
def test_the_common_options_reach_every_solver(solver):
    options = {"verdict": "absolute", "factorizer": "scipy"}
    assert settings(solver, **options).options == options
