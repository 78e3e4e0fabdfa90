"""Run every example as a script, and check its answer by other means."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
SCRIPTS = sorted(path.stem for path in EXAMPLES.glob("*.py"))


def check_carbon_price(script, output):
    """Against the price at which the plants' supply curves meet demand."""
    capacity, cost, rise, emissions = np.array(list(script["PLANTS"].values())).T

    def supply(price, carbon):
        return np.clip((price - cost - emissions * carbon) / rise, 0, capacity)

    def price(period, carbon):
        level = script["PERIODS"][period][1]
        return brentq(lambda p: supply(p, carbon).sum() - level * (p / 50) ** -0.2, 1, 1e4, xtol=1e-13)

    assert len(script["table"]) == 11
    for row in script["table"]:
        carbon = row["carbon_price"]
        emitted = [
            h * emissions @ supply(price(t, carbon), carbon) for t, (h, _) in script["PERIODS"].items()
        ]
        slope = (price("day", carbon + 1e-4) - price("day", carbon - 1e-4)) / 2e-4
        assert row["day_price"] == pytest.approx(price("day", carbon))
        assert row["emissions"] == pytest.approx(sum(emitted) / 1000)
        assert row["pass_through"] == pytest.approx(slope, abs=1e-6)


def check_calibration(script, output):
    """Shoven and Whalley's equilibrium, and a calibration that uses no derivative."""
    np.testing.assert_allclose(script["published"], [24.942, 54.378, 1.399, 1.093, 1, 1.373], atol=1e-3)
    weight = brentq(lambda w: script["equilibrium"](w, np.ones(6))[-1] - 1.25, 0.6, 0.7)
    assert script["labour_weight"] == pytest.approx(weight, abs=1e-6)
    assert output.count("labour weight") <= 5


def check_american_option(script, output):
    """Against a binomial tree."""
    steps = 2000
    up, growth = np.exp(0.2 / np.sqrt(steps)), np.exp(0.06 / steps)
    chance = (growth - 1 / up) / (up - 1 / up)
    value = np.zeros(steps + 2)
    for k in range(steps, -1, -1):
        held = (chance * value[1:] + (1 - chance) * value[:-1]) / growth
        value = np.maximum(held, 40 - 36 * up ** np.arange(-k, k + 1, 2))
    assert script["put"] == pytest.approx(value[0], abs=2e-3)


def check_falling_blocks(script, output):
    """Each block falls freely until it lands, and each contact then bears the weight above it."""
    resting = 0.1 * np.arange(6)
    drops = np.array([0.5, 1.0, 1.2, 2.5, 2.8, 4.0]) - resting
    np.testing.assert_allclose(script["heights"], resting, atol=1e-9)
    np.testing.assert_allclose(script["landed"], np.sqrt(2 * drops / 9.81), atol=2e-3)
    np.testing.assert_allclose(script["forces"], 9.81 * np.array([16, 11, 10, 7, 5, 1]), rtol=1e-5)


def check_obstacle(script, output):
    """Against the least area that an optimiser finds."""
    dome, film, spacing = script["dome"], script["film"], script["SPACING"]

    def area(heights):
        u = np.pad(heights.reshape(dome.shape), 1)
        dx, dy = np.diff(u, axis=1), np.diff(u, axis=0)
        triangles = (dx[:-1], dy[:, :-1]), (dx[1:], dy[:, 1:])
        return sum(0.5 * spacing * np.sqrt(spacing**2 + a**2 + b**2).sum() for a, b in triangles)

    least = minimize(
        area,
        np.maximum(dome, 0).ravel(),
        jac=lambda u: spacing**2 * script["pressure"](u),
        bounds=[(low, None) for low in dome.ravel()],
        options={"ftol": 1e-13, "gtol": 1e-9},
    )
    assert script["result"].success and (film >= dome).all() and script["touching"].sum() > 100
    assert area(film) <= least.fun + 1e-10
    np.testing.assert_allclose(film.ravel(), least.x, atol=1e-3)


def check_oligopoly_pyomo(script, output):
    """The equilibrium of Murphy, Sherali and Soyster, and a quota that binds."""
    free, limited = output.splitlines()
    assert "A 36.93  B 41.82  C 43.71  D 42.66  E 39.18" in free
    assert "C 42.00" in limited


@pytest.mark.parametrize("name", SCRIPTS)
def test_example(name, capsys, monkeypatch, tmp_path):
    path = EXAMPLES / f"{name}.py"
    if "import pyomo" in path.read_text(encoding="utf-8"):
        pytest.importorskip("pyomo")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(path)])
    script = runpy.run_path(str(path), run_name="__main__")
    globals()[f"check_{name}"](script, capsys.readouterr().out)


def test_the_readme_lists_every_example():
    readme = (EXAMPLES / "README.md").read_text(encoding="utf-8")
    assert SCRIPTS and [name for name in SCRIPTS if f"({name}.py)" not in readme] == []
