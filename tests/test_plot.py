import io
import sys

import numpy as np
import pytest

from mcpsolvers import plot, root_mcp, sweep

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
from matplotlib import pyplot  # noqa: E402


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=20)
    pyplot.close("all")


def billups(method="auto", **options):
    return root_mcp(lambda x: (x - 1) ** 2 - 1.01, [0.0], (0, None), method, options=options)


def labelled(ax):
    return {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}


def test_convergence_shows_every_iteration_in_its_stage():
    result = billups()
    ax = plot.convergence(result)
    stages = {record.stage for record in result.history}
    assert len(stages) > 1 and stages <= set(labelled(ax)) and ax.get_yscale() == "log"
    points = np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() == "o"])
    np.testing.assert_allclose(points, [(step.nit, step.residual) for step in result.history], atol=1e-15)


def test_an_exact_zero_stays_visible():
    ax = pyplot.subplots()[1]
    assert plot.convergence(root_mcp(lambda x: x + 1, [0.0], (0, None)), ax=ax) is ax
    assert labelled(ax)["exactly zero"].get_ydata()[0] > 0


def test_the_homotopy_curve_lies_on_the_homotopy():
    options = {"keep_iterates": True, "map": "newton", "scaling": "none", "hmax": 0.1}
    result = root_mcp(lambda x: x**3 - 3 * x + 4, [3.0], method="homotopy", options=options)
    parameter, x = labelled(plot.homotopy_curve(result, names=["level"]))["level"].get_data()
    assert (np.diff(parameter) < 0).any()
    np.testing.assert_allclose(x**3 - 3 * x + 4, (1 - parameter) * 22, atol=0.02)


def test_a_sweep_shows_its_regimes_and_failures():
    params = [{"tax": p, "scale": 1} for p in np.arange(2.95, -1, -0.1)]
    result = sweep(
        lambda x, p: x - p["tax"] + (np.nan if p["tax"] > 2.9 else 0),
        [0, 0],
        params,
        (0, [1, 2]),
        names=["$a$", "_b"],
    )
    ax = plot.sweep(result)
    first, second, failed = labelled(ax).values()
    tax, x = second.get_data()
    np.testing.assert_allclose(x[:-1], np.clip(tax, 0, 2)[:-1], atol=1e-8)
    assert np.isnan(first.get_ydata()[-1]) and failed.get_xdata() == pytest.approx([2.95])
    (top,) = ax.child_axes
    np.testing.assert_allclose(top.get_xticks(), [0, 1, 2], atol=1e-9)
    assert [text.get_text() for text in top.get_xticklabels()][1:] == [r"\$a\$ at upper", " _b at upper"]
    assert ax.get_xlabel() == "tax"


def test_the_choice_of_variables_and_parameter():
    result = sweep(lambda x, p: x - sum(p) * np.arange(12), np.zeros(12), [(1, 5), (2, 7)])
    ax = plot.sweep(result)
    assert list(labelled(ax)) == [f"x[{i}]" for i in range(2, 12)] and ax.get_xlabel() == "scenario"
    line = labelled(plot.sweep(result, -1, parameter=1))["x[11]"]
    np.testing.assert_allclose(line.get_xydata(), [[5, 66], [7, 99]])


def test_what_cannot_be_drawn_is_explained():
    result = sweep(lambda x, p: x - p, [0.0], [1, 2], names=["price"])
    for draw, words in [
        (lambda: plot.homotopy_curve(billups("homotopy")), "keep_iterates"),
        (
            lambda: plot.homotopy_curve(billups("smooth", keep_iterates=True)),
            "no step along a homotopy curve",
        ),
        (lambda: plot.convergence(result), "one solve"),
        (lambda: plot.sweep(result[0]), "result of mcpsolvers.sweep"),
        (lambda: plot.sweep(result, "prize"), "did you mean 'price'"),
        (lambda: plot.sweep(result, 3), "no variable 3"),
        (lambda: plot.sweep(result, parameter="tax"), "no numeric part 'tax'"),
    ]:
        with pytest.raises(ValueError, match=words):
            draw()


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"mcpsolvers\[plot\]"):
        patch.setitem(sys.modules, "matplotlib", None)
        plot.convergence(billups())
