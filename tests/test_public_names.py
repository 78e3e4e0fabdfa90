"""Whatever is public must keep working: add to these lists with care, and take nothing out."""

import importlib
import inspect
import pkgutil
from importlib.metadata import distribution

import pytest

import mcpsolvers
import nlio

# Parameters in order; "=" marks a default. None is a class that users do not call.
PUBLIC = {
    "mcpsolvers": {
        "LCPSolver": "M bounds= method= * tol= options= names=",
        "Problem": "fun x0 bounds= * args= kwargs= jac= jac_sparsity= names= row_names= equations=",
        "Solver": "problem method= * tol= options=",
        "Status": None,
        "available_methods": "",
        "diagnose": "problem x=",
        "find_solutions": "problem * limit= tol= options= verbose=",
        "pair_table": "problem x",
        "read_nl": "path",
        "register_method": "name solver options=",
        "root_mcp": (
            "fun x0 bounds= method= * args= kwargs= jac= jac_sparsity= tol= callback= options= verbose= "
            "names="
        ),
        "root_mcp_batch": "fun x0 bounds= * args= kwargs= jac= tol= options=",
        "root_nonsmooth": (
            "fun x0 smoother * args= kwargs= jac= smoother_jac= jac_sparsity= tol= callback= "
            "options= verbose= names="
        ),
        "sensitivity": "fun x p bounds= * args= kwargs= jac= jac_p= jac_sparsity= equations= tol= names=",
        "show_config": "disp=",
        "show_options": "method= disp=",
        "solve": "problem method= * tol= callback= options= verbose=",
        "solve_inequalities": "A_or_g b= x0= method= * args= kwargs= jac= tol= callback= options= verbose=",
        "solve_lcp": "M q bounds= method= * x0= tol= callback= options= verbose= names=",
        "solve_mpec": (
            "objective p0 fun x0 bounds= * p_bounds= constraints= jac= jac_p= grad= jac_sparsity= args= "
            "names= starts= seed= time_limit= method= tol= options= callback= verbose="
        ),
        "solve_vi": (
            "fun x0 constraints= bounds= method= * args= kwargs= jac= jac_sparsity= multipliers0= tol= "
            "callback= options= verbose= names="
        ),
        "sweep": (
            "fun x0 params bounds= method= * args= kwargs= jac= jac_sparsity= tol= options= names= "
            "warm_start= progress= workers="
        ),
        "write_nl": "problem path * binary=",
    },
    "mcpsolvers.plot": {
        "convergence": "result * ax=",
        "homotopy_curve": "result variables= * names= ax=",
        "sweep": "result variables= * parameter= ax=",
    },
    "mcpsolvers.problems": {
        "billups": "start=",
        "bimatrix": "",
        "braess": "",
        "bratu": "m= lam= upper=",
        "chen": "",
        "chen_lcp": "n= seed= * density=",
        "classics": "",
        "control": "steps= states= controls= seed=",
        "dantzig": "",
        "dense_lcp": "n= seed=",
        "fathi": "n=",
        "friction": "",
        "hs035": "",
        "hs043": "",
        "hs071": "",
        "hs080": "",
        "josephy": "start=",
        "kojshin": "start=",
        "mathiesen": "start=",
        "murty": "n=",
        "nash_cournot": "start=",
        "obstacle": "m= * dim=",
        "oligopoly": "start=",
        "random_lcp": "n= seed=",
        "river_basin": "",
        "scarf": "",
        "shoven_whalley": "",
        "solutions": "name",
        "transport": "nodes= arcs= seed=",
        "watson": "start=",
    },
    "nlio": {
        "Fault": "row operation arguments derivative row_name variables",
        "Model": None,
        "NLError": None,
        "Solution": "message code x duals suffixes",
        "Suffix": "name target values",
        "build": (
            "rows * x0 lower= upper= partners= row_lower= row_upper= variable_names= row_names= "
            "keep_variable_order="
        ),
        "decode_text": "data",
        "parse": "data",
        "read": "path",
        "read_sol": "path",
        "write": "model path binary=",
        "write_sol": "path model x * message code duals= suffixes= tables=",
    },
    "mcpsolvers_ampl": {
        "homotopy": "arguments=",
        "lmad": "arguments=",
        "mcpsolve": "arguments=",
        "proxi": "arguments=",
        "semismooth": "arguments=",
        "smooth": "arguments=",
    },
    "mcpsolvers_pyomo": {
        "Agent": None,
        "SharedConstraint": None,
        "diagnose": "model",
        "find_solutions": "model * limit= tol= options= verbose=",
        "pair_table": "model",
        "sensitivity": "model params= * tol=",
        "solve_mpec": (
            "model variables * constraints= starts= seed= time_limit= method= tol= options= callback= "
            "verbose="
        ),
        "sweep": "model params method= * tol= options= warm_start= progress= workers=",
        "write_nl": "model path * binary=",
    },
}
METHODS = "auto homotopy interior lemke lmad proxi sbdiff semismooth smooth"
STATUSES = (
    "SOLVED ACCEPTABLE ITERATION_LIMIT TIME_LIMIT STALLED SINGULAR DOMAIN_ERROR INFEASIBLE RAY DIVERGED "
    "CURVE_LOST CALLBACK INTERRUPTED ERROR SUSPECT APPEARS_INFEASIBLE"
)


def spelled(function):
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words.append(parameter.name + "=" * (parameter.default is not parameter.empty))
    return " ".join(words)


def attributes(value):
    return " ".join(name for name in dir(value) if not name.startswith("_"))


@pytest.fixture(params=PUBLIC)
def module(request):
    if request.param == "mcpsolvers_pyomo":
        pytest.importorskip("pyomo")
    return importlib.import_module(request.param)


def test_names_and_parameters(module):
    pinned = PUBLIC[module.__name__]
    assert sorted(module.__all__) == sorted(pinned)
    values = {name: getattr(module, name) for name in pinned}
    assert {name: None if pinned[name] is None else spelled(values[name]) for name in pinned} == pinned


def test_every_name_has_a_docstring_and_shows_in_dir(module):
    assert not [name for name in module.__all__ if not getattr(module, name).__doc__]
    assert set(module.__all__) <= set(dir(module))


def test_other_modules_are_private(module):
    inside = pkgutil.iter_modules(getattr(module, "__path__", []))
    visible = {f"{module.__name__}.{entry.name}" for entry in inside if not entry.name.startswith("_")}
    assert visible <= set(PUBLIC)


def test_status_codes():
    assert [(status.value, status.name) for status in mcpsolvers.Status] == list(enumerate(STATUSES.split()))


def test_attributes_of_a_problem_and_a_model():
    assert attributes(mcpsolvers.Problem(abs, [1.0])) == (
        "bounds equations explain fun jac jac_sparsity names notices row_names x0"
    )
    assert attributes(nlio.build([("x", 0)], x0=[1.0])[0]) == (
        "constant_entries duals evaluate evaluate_in_order explain indices indptr integer jacobian "
        "jacobian_values lower "
        "n_logical n_objectives partner_flags partners replace row_lower row_names row_upper suffixes "
        "upper variable_names x0"
    )


def test_methods_and_executables():
    entries = distribution("mcpsolvers").entry_points
    assert entries.select(group="mcpsolvers.methods").names == set(METHODS.split())
    assert set(METHODS.split()) <= set(mcpsolvers.available_methods())
    assert entries.select(group="console_scripts").names == set(PUBLIC["mcpsolvers_ampl"])
