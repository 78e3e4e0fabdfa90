"""When the kernel is used, and what users are told of it."""

import subprocess
import sys

import pytest

from mcpsolvers import __version__, _kernel, show_config

find = _kernel._find.__wrapped__


def test_show_config_names_the_versions_and_the_kernel(capsys):
    show_config()
    printed = capsys.readouterr().out
    assert printed == show_config(disp=False) + "\n"
    assert f"mcpsolvers: {__version__}\n{_kernel.describe_kernel()}\n" in printed and "numpy: " in printed


@pytest.mark.parametrize("setting", ["0", "off", "False"])
def test_the_environment_turns_it_off(monkeypatch, setting):
    monkeypatch.setenv("MCPSOLVERS_KERNEL", setting)
    assert find() == (None, f"turned off by MCPSOLVERS_KERNEL={setting}")


def test_a_build_from_other_sources_is_not_used(kernel, monkeypatch):
    assert find() == (kernel, "in use")
    sources = _kernel.read_sources()
    monkeypatch.setattr(_kernel, "read_sources", lambda: [*sources, "# a change"])
    assert find() == (None, "built from older sources, so not in use")


def test_a_solve_by_the_kernel_imports_none_of_the_python_methods(kernel, tmp_path):
    script = (
        "import sys, mcpsolvers\n"
        "assert mcpsolvers.root_mcp(lambda x: x * x - 4, [1.0]).success\n"
        "assert mcpsolvers.solve_lcp([[2.0]], [-1.0]).success\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    assert not [
        name for name in ("_methods", "_acceptance", "_core.driver") if f"mcpsolvers.{name}" in loaded
    ]
