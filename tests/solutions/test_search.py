"""Deflation and seeded starts find the known solutions of nonlinear problems, each once."""

import numpy as np

from mcpsolvers import find_solutions, problems


def test_both_solutions_of_kojima_shindo():
    found = find_solutions(problems.kojshin())
    assert np.allclose(sorted(found.x.tolist()), [[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]], atol=1e-9)
