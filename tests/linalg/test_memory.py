"""The estimate of free memory, on made-up file systems and system libraries."""

import ctypes
import struct
import sys
from types import SimpleNamespace

import pytest

from mcpsolvers._linalg import memory

GIB = 2**30
JOB = "sys/fs/cgroup/batch/job_7"
OLD_JOB = "sys/fs/cgroup/memory/batch/job_7"


@pytest.fixture
def on_linux(tmp_path, monkeypatch):
    unlimited = SimpleNamespace(RLIMIT_AS=9, RLIM_INFINITY=-1, getrlimit=lambda _: (-1, -1))
    monkeypatch.setitem(sys.modules, "resource", unlimited)

    def available(files):
        machine = {"proc/meminfo": f"MemTotal: {256 * 2**20} kB\nMemAvailable: {200 * 2**20} kB\n"}
        for name, text in (machine | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return memory._on_linux(tmp_path) / GIB

    return available


def test_without_a_limit_the_machine_decides(on_linux):
    assert on_linux({"proc/self/cgroup": "0::/batch/job_7", f"{JOB}/memory.max": "max"}) == 200


def test_the_limit_of_an_enclosing_group_counts_less_what_its_other_tasks_hold(on_linux):
    files = {
        "proc/self/cgroup": "0::/batch/job_7/task_0",
        f"{JOB}/task_0/memory.max": 12 * GIB,
        f"{JOB}/task_0/memory.current": GIB,
        f"{JOB}/memory.max": 16 * GIB,
        f"{JOB}/memory.current": 15 * GIB,
        f"{JOB}/memory.stat": f"anon {10 * GIB}\ninactive_file {3 * GIB}\nactive_file {2 * GIB}",
    }
    assert on_linux(files) == 6


def test_a_nested_group_of_the_first_version(on_linux):
    files = {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/batch/job_7/task_0\n0::/",
        f"{OLD_JOB}/task_0/memory.limit_in_bytes": 2**63 - 4096,
        f"{OLD_JOB}/memory.limit_in_bytes": 4 * GIB,
        f"{OLD_JOB}/memory.usage_in_bytes": 2 * GIB,
        f"{OLD_JOB}/memory.stat": f"inactive_file 0\ntotal_inactive_file {GIB}",
    }
    assert on_linux(files) == 3


def test_a_container_that_sees_its_group_as_the_top_one(on_linux):
    files = {"proc/self/cgroup": "4:memory:/docker/1f", "sys/fs/cgroup/memory/memory.limit_in_bytes": 2 * GIB}
    assert on_linux(files) == 2


def pretend(monkeypatch, platform, **functions):
    """The estimate on a system of 16 GiB whose library has these functions."""
    with monkeypatch.context() as patch:
        patch.setattr(memory, "sys", SimpleNamespace(platform=platform))
        patch.setattr(ctypes, "CDLL", lambda _: SimpleNamespace(**functions))
        patch.setattr(memory, "_physical_memory", lambda: 16.0 * GIB)
        return memory.available_memory() / GIB


def test_macos_gives_the_available_part_of_its_memory(monkeypatch):
    def sysctl(name, value, size, *_):
        ctypes.memmove(value, struct.pack("I", {b"kern.memorystatus_level": 25}[name]), 4)
        return 0

    assert pretend(monkeypatch, "darwin", sysctlbyname=sysctl) == 4
    assert pretend(monkeypatch, "darwin", sysctlbyname=lambda *_: -1) == 16


@pytest.mark.parametrize(("free_commit", "expected"), [(70, 50), (20, 20)])
def test_windows_gives_what_is_free_and_can_be_committed(monkeypatch, free_commit, expected):
    def fill(status):
        assert struct.unpack("I", ctypes.string_at(status, 4)) == (64,)
        sizes = [64, 50, 80, free_commit, 2**17, 2**16, 0]
        ctypes.memmove(status, struct.pack("II7Q", 64, 22, *(size * GIB for size in sizes)), 64)
        return 1

    assert pretend(monkeypatch, "win32", GlobalMemoryStatusEx=fill) == expected


def test_this_machine_has_some_memory_and_the_system_says_so():
    assert 2**24 < memory.available_memory() != memory._ASSUMED_MEMORY
