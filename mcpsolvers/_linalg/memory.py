"""How many more bytes this process can have. Memory that the system would reclaim from its caches counts."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

# Where the system does not say how much there is.
_ASSUMED_MEMORY = 8 * 2**30


class _Controller(NamedTuple):
    """Where one version of Linux's control groups keeps its figures on memory."""

    mount: str
    limit: str
    usage: str
    caches: tuple[str, ...]  # labels in memory.stat


_CGROUP_V1 = _Controller(
    "sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_CGROUP_V2 = _Controller("sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file"))


def available_memory() -> float:
    readers = {"linux": _on_linux, "darwin": _on_macos, "win32": _on_windows}
    for read in (readers.get(sys.platform, _physical_memory), _physical_memory):
        with suppress(AttributeError, ImportError, OSError, ValueError):
            return max(read(), 0.0)
    return _ASSUMED_MEMORY


def _physical_memory() -> float:
    if (pages := os.sysconf("SC_PHYS_PAGES")) <= 0:
        raise OSError("the system does not know its memory")
    return float(pages * os.sysconf("SC_PAGE_SIZE"))


def _on_linux(root: Path = Path("/")) -> float:
    """The least of what the machine has free, what each control group has left, and what may be mapped."""
    import resource

    machine = 1024 * _number_in(root / "proc/meminfo", "MemAvailable:", _ASSUMED_MEMORY / 1024)
    limits = [machine, *_left_in_control_groups(root)]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_space - 1024 * _number_in(root / "proc/self/status", "VmSize:", 0))
    return min(limits)


def _left_in_control_groups(root: Path) -> Iterator[float]:
    """For our group and each above it: a scheduler limits the job, which holds a group for each task."""
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        controller, group = _CGROUP_V1 if controllers else _CGROUP_V2, PurePosixPath(path.lstrip("/"))
        # A container may see its own group as the top one, and then the folders below do not exist.
        for name in (group, *group.parents):
            folder = root / controller.mount / name
            if (limit := _number_in(folder / controller.limit, "", math.inf)) < math.inf:
                cached = sum(_number_in(folder / "memory.stat", label, 0) for label in controller.caches)
                yield limit - max(_number_in(folder / controller.usage, "", 0) - cached, 0)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


def _number_in(path: Path, label: str, default: float) -> float:
    """The number after `label` on the first line that starts with it."""
    for line in _lines(path):
        if line.startswith(label):
            with suppress(ValueError, IndexError):  # as for the limit "max"
                return float(line[len(label) :].split()[0])
    return default


def _on_macos() -> float:
    """The kernel's own percentage of available memory, which the command `memory_pressure` prints."""
    import ctypes

    percent = ctypes.c_uint32()
    size = ctypes.c_size_t(ctypes.sizeof(percent))
    sysctl = ctypes.CDLL(None).sysctlbyname
    if sysctl(b"kern.memorystatus_level", ctypes.byref(percent), ctypes.byref(size), None, ctypes.c_size_t()):
        raise OSError("sysctl failed")
    return percent.value / 100 * _physical_memory()


def _on_windows() -> float:
    """The least of the free physical memory, what may still be committed, and the free address space."""
    import ctypes

    class MemoryStatus(ctypes.Structure):  # MEMORYSTATUSEX
        _fields_ = (
            ("length", ctypes.c_uint32),
            ("load", ctypes.c_uint32),
            ("total_physical", ctypes.c_uint64),
            ("free_physical", ctypes.c_uint64),
            ("total_commit", ctypes.c_uint64),
            ("free_commit", ctypes.c_uint64),
            ("total_virtual", ctypes.c_uint64),
            ("free_virtual", ctypes.c_uint64),
            ("reserved", ctypes.c_uint64),
        )

    status = MemoryStatus(length=ctypes.sizeof(MemoryStatus))
    if not ctypes.CDLL("kernel32").GlobalMemoryStatusEx(ctypes.byref(status)):
        raise OSError("GlobalMemoryStatusEx failed")
    return float(min(status.free_physical, status.free_commit, status.free_virtual))
