"""The names of PATH's options: the library's own, and the keywords of AMPL's driver."""

from __future__ import annotations

PATH_EQUIVALENTS = {
    "convergence_tolerance": "tol",
    "major_iteration_limit": "maxiter",
    "cumulative_iteration_limit": "cumulative_iteration_limit",
    "time_limit": "time_limit",
    "output": "output",
}
# These have no effect, unless the method has an option of the same name.
_OTHERS = """
    chen_lambda crash_iteration_limit crash_method crash_minimum_dimension crash_nbchange_limit crash_perturb
    crash_searchtype debug factorization_library_name factorization_method gradient_searchtype
    gradient_step_limit interrupt_limit lemke_rank_deficiency_iterations lemke_start lemke_start_type license
    maxfwd merit_function minor_iteration_limit nms nms_initial_reference_factor nms_maximum_watchdogs
    nms_memory_size nms_mstep_frequency nms_searchtype preprocess proximal_perturbation restart_limit
    return_best_point sqwarn statusfile version
"""
DRIVER_KEYWORDS = {
    "convtol": "convergence_tolerance",
    "crashchglim": "crash_nbchange_limit",
    "crashiterlim": "crash_iteration_limit",
    "crashmethod": "crash_method",
    "crashmindim": "crash_minimum_dimension",
    "cumuliterlim": "cumulative_iteration_limit",
    "lemkestart": "lemke_start",
    "majiterlim": "major_iteration_limit",
    "miniterlim": "minor_iteration_limit",
    "nmsmemsize": "nms_memory_size",
    "nmsmstepfreq": "nms_mstep_frequency",
    "nmsreffactor": "nms_initial_reference_factor",
    "nmssearchtype": "nms_searchtype",
    "outcrashiter": "output_crash_iterations",
    "outcrashiteraf": "output_crash_iterations_frequency",
    "outerrors": "output_errors",
    "outlinearmodel": "output_linear_model",
    "outmajiter": "output_major_iterations",
    "outmajiterf": "output_major_iterations_frequency",
    "outminiter": "output_minor_iterations",
    "outminiterf": "output_minor_iterations_frequency",
    "outoptions": "output_options",
    "outwarnings": "output_warnings",
    "proxpertur": "proximal_perturbation",
    "restartlim": "restart_limit",
    "timelim": "time_limit",
}
# The driver numbers the crash methods, from 0 for none.
_PATH_ONLY_VALUES = {
    "crash_method": ("pnewton", "1", "2", "3", "4"),
    "merit_function": ("normal",),
    "restart_limit": ("3",),
}


def _abbreviated(name: str) -> str:
    """PATH reads three letters of each word."""
    return "_".join(word[:3] for word in name.split("_"))


_BY_ABBREVIATION = {_abbreviated(name): name for name in (*PATH_EQUIVALENTS, *_OTHERS.split())}


def path_name(key: str) -> str | None:
    """The library's name for any spelling of one of its options; None if `key` is none of them."""
    if key in DRIVER_KEYWORDS:
        return DRIVER_KEYWORDS[key]
    if _abbreviated(key).startswith("out_"):
        return key
    full = _BY_ABBREVIATION.get(_abbreviated(key), "")
    # A single word must be a true prefix, or a misspelt 'outlev' would pass for 'output'.
    return full if full and ("_" in key or full.startswith(key)) else None


def shared_value(name: str, value: object) -> object:
    """PATH's value as a method with an option of that name takes it; None if only PATH knows it."""
    if (name, str(value)) == ("crash_method", "0"):
        return "none"
    return None if str(value).lower() in _PATH_ONLY_VALUES.get(name, ()) else value
