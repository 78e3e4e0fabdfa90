"""Process pools where workers are spawned, and on Windows."""

import os
import subprocess
import sys

import pytest

from mcpsolvers._sweep import workers

SCRIPT = """
import multiprocessing, sys
sys.modules["cloudpickle"] = None
from mcpsolvers import sweep
def fun(x, p): return x - p
multiprocessing.set_start_method("spawn", force=True)
if {condition}:
    try:
        print(sweep(fun, [0.0], range(4), workers=2).x.ravel().round(6).tolist())
    except (TypeError, RuntimeError) as error:
        if __name__ != "__main__":
            raise
        print(error)
"""


@pytest.mark.parametrize(
    ("in_a_file", "condition", "printed"),
    [
        (True, '__name__ == "__main__"', "[0.0, 1.0, 2.0, 3.0]"),
        (True, "True", 'if __name__ == "__main__":'),
        (False, "True", "install cloudpickle"),
    ],
    ids=["guarded", "unguarded", "notebook"],
)
def test_under_spawn_a_sweep_works_or_names_the_remedy(in_a_file, condition, printed, tmp_path):
    code, script = SCRIPT.format(condition=condition), tmp_path / "study.py"
    script.write_text(code)
    command = [sys.executable, str(script)] if in_a_file else [sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert printed in done.stdout
    assert done.stderr.count("Traceback") <= 1


@pytest.mark.parametrize(
    ("platform", "asked", "count"), [("win32", -1, 61), ("win32", 80, 61), ("linux", -1, 128)]
)
def test_windows_gets_no_more_processes_than_it_can_wait_on(platform, asked, count, monkeypatch):
    sizes = []
    monkeypatch.setattr(workers, "ProcessPoolExecutor", lambda size, **_: sizes.append(size))
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        workers.open_workers(asked)
    assert sizes == [count]
