"""Models in JAX. They run in another process, because JAX has global settings and starts threads."""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

SINGLE_PRECISION = """
import jax.numpy as jnp
import numpy as np
from mcpsolvers import root_mcp, sensitivity

def market(output, tax):
    return 45 + 0.4 * tax + 0.5 * jnp.asarray(output) - (150 - 2 * jnp.asarray(output))

solution = root_mcp(market, [1.0], (0, None), args=1.0, tol=1e-4)
slopes = sensitivity(market, solution, 1.0, (0, None))
assert slopes.success and np.allclose(slopes.dxdp, -0.16, rtol=2e-3)
"""


@pytest.mark.skipif(find_spec("jax") is None, reason="needs jax")
def test_single_precision_and_then_the_manuals_exact_jacobian():
    page = (Path(__file__).resolve().parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"^```py\n(import jax.*?)^```$", page, re.MULTILINE | re.DOTALL)
    no_differences = "assert exact.njev and exact.nfev < 2 * exact.njev + 3"
    subprocess.run(
        [sys.executable, "-c", SINGLE_PRECISION + example + no_differences], check=True, timeout=200
    )
