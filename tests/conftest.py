import os
import re
from pathlib import Path

# Test processes run side by side; BLAS threads would only fight them for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


def _refuse_skip(report):
    """With MCPSOLVERS_NO_SKIPS=1 a skip is a failure, unless its reason matches MCPSOLVERS_MAY_SKIP."""
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("MCPSOLVERS_NO_SKIPS") == "1":
        reason, excuse = report.longrepr[-1], os.environ.get("MCPSOLVERS_MAY_SKIP")
        if not (excuse and re.search(excuse, reason)):
            report.outcome, report.longrepr = "failed", f"MCPSOLVERS_NO_SKIPS forbids this: {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _refuse_skip((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _refuse_skip((yield))


@pytest.fixture(scope="session")
def corpus():
    """The folder of public test instances, which is not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "corpus"
    folder = Path(os.environ.get("MCPSOLVERS_CORPUS", default))
    if not folder.is_dir():
        pytest.skip("no corpus of .nl files; set MCPSOLVERS_CORPUS")
    return folder


@pytest.fixture(scope="session")
def asl(tmp_path_factory):
    """The AMPL Solver Library as an oracle; skips where it cannot be built."""
    from support.asl import build_oracle

    return build_oracle(tmp_path_factory.mktemp("asl"))


@pytest.fixture(scope="session")
def kernel():
    """The compiled kernel; skips where it is not in use."""
    from mcpsolvers._kernel import load_kernel

    return load_kernel() or pytest.skip("needs the compiled kernel")
