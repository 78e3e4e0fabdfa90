"""The benchmark's families must be right, or a failure on them would say nothing about a solver."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from support.problem_checks import assert_exact_jacobian, residual

families = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "families.py"))


@pytest.mark.parametrize("family", families["FAMILIES"])
@pytest.mark.parametrize(("size", "seed"), [(6, 0), (10, 1), (55, 2)])
def test_the_jacobian_is_exact_and_a_planted_solution_solves(family, size, seed):
    problem, planted = families["build"](family, size, seed)
    assert_exact_jacobian(problem)
    assert planted is None or residual(problem, planted) < 1e-9


def test_instances_have_distinct_names_moderate_sizes_and_defined_starts():
    instances = dict(families["instances"](0))
    assert len(instances) == len(families["FAMILIES"]) * len(families["SIZES"])
    for name, problem in instances.items():
        assert 5 <= problem.x0.size <= 300, name
        assert np.isfinite(residual(problem, problem.x0)), name
