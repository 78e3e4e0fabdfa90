"""Models for sweeps, in a module that worker processes can import."""

import os
import time
from pathlib import Path

import numpy as np


def root(x, p):
    return x**2 - p


def many_roots(x, p):
    """Which of its many solutions is found depends on the start."""
    return np.sin(5 * (x - p)) + 0.1 * x[::-1]


def crashing(x, p):
    if p == 5:
        os._exit(1)
    return x - p


def held(x, p, folder, victim):
    """`many_roots`, but the first process to reach the victim says so and hangs there."""
    marker = Path(folder, "holder")
    if p == victim and not marker.exists():
        Path(folder, "writing").write_text(str(os.getpid()))
        Path(folder, "writing").replace(marker)
        time.sleep(120)
    return many_roots(x, p)
