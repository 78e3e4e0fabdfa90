import importlib
from pathlib import Path

import pytest


@pytest.fixture
def benchmark_module(monkeypatch):
    """Imports a module of the benchmarks, which hold the problems whose solutions are all known."""
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "benchmarks" / "solutions")
    return importlib.import_module
