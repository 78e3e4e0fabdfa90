"""On Windows, NumPy 1 makes 32-bit integers by default; products of two indices must not overflow."""

import sys

import numpy as np
import pytest

import nlio


class Windows:
    """NumPy, with the default integer of that platform."""

    def __getattr__(self, name):
        function = getattr(np, name)
        if name not in ("arange", "array", "full"):
            return function

        def narrowed(*arguments, **keywords):
            result = function(*arguments, **keywords)
            typed = "dtype" in keywords or isinstance(arguments[-1], type)
            return result if typed or result.dtype != np.int64 else result.astype(np.int32)

        return narrowed


@pytest.fixture
def windows(monkeypatch):
    _ = nlio.build, nlio.write
    for name, module in list(sys.modules.items()):
        if name.startswith("nlio.") and hasattr(module, "np"):
            monkeypatch.setattr(module, "np", Windows())


def test_a_model_with_more_than_46341_rows_and_shared_terms(windows, tmp_path):
    n = 47_000
    rows = []
    for j in range(n):
        inner = ("sin", ("x", j))
        outer = ("*", inner, inner)
        rows.append(("sum", outer, outer, ("x", n - 1 - j)) if j % 2 else ("x", j))
    built = nlio.build(rows, x0=np.zeros(n), keep_variable_order=True)
    nlio.write(built.model, tmp_path / "m.nl", binary=True)
    model, x = nlio.read(tmp_path / "m.nl"), np.linspace(0, 1, n)
    odd = np.arange(n) % 2 == 1
    values, slopes = np.where(odd, 2 * np.sin(x) ** 2 + x[::-1], x), np.where(odd, 2 * np.sin(2 * x) + 1, 1)
    np.testing.assert_allclose(model.evaluate(x), values[built.row_order])
    np.testing.assert_allclose(model.jacobian(x).sum(axis=1), slopes[built.row_order])
