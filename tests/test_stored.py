"""Objects that version 0.1.0 pickled still load, whole."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from mcpsolvers import Status, solve


class Unpickler(pickle.Unpickler):
    """The files were written under NumPy 2, whose name for its core NumPy 1.26.0 does not know."""

    def find_class(self, module, name):
        if np.__version__.startswith("1."):
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


def load(name):
    with (Path(__file__).parent / "support" / "stored" / f"{name}.pickle").open("rb") as file:
        return Unpickler(file).load()


@pytest.mark.parametrize(
    ("name", "x"), [("solve", [1.5, 0]), ("vi", [1]), ("sweep", [1, 0]), ("batch", [1, 1])]
)
def test_results(name, x):
    assert load(name).x.ravel() == pytest.approx(x)


def test_statuses_and_histories():
    failure = load("failure")
    assert failure.status is Status.ITERATION_LIMIT and len(failure.history) == 4
    assert load("inequalities").status is Status.SOLVED


def test_a_problem_from_a_file_can_still_be_solved():
    assert solve(load("nl")).success


def test_reports_can_still_be_printed():
    assert "x[0]" in str(load("table"))
    assert "4 pairs" in str(load("diagnose"))
