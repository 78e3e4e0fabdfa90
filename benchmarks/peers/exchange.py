"""What the peer scripts share: the problem file that scale.py writes, and the record that it reads back.

Every problem has the form F(x) = M x + q - source * exp(x), with source = 0 for a linear one.
"""

import json
import resource
import signal
import time
from types import SimpleNamespace

import numpy as np
from scipy.sparse import csr_matrix

TOLERANCE = 1e-8


def load(path):
    """The problem in a file, with plain callables F and J."""
    p = SimpleNamespace(**np.load(path))
    p.n, p.source = len(p.q), float(p.source)
    if hasattr(p, "indptr"):
        p.M = csr_matrix((p.data, p.indices, p.indptr), shape=(p.n, p.n))
    if not p.source:
        p.F, p.J = lambda x: p.M @ x + p.q, lambda x: p.M
        return p
    diagonal = np.flatnonzero(p.indices == np.repeat(np.arange(p.n), np.diff(p.indptr)))

    def jacobian(x):
        matrix = p.M.copy()
        matrix.data[diagonal] -= p.source * np.exp(x)
        return matrix

    p.F, p.J = lambda x: p.M @ x + p.q - p.source * np.exp(x), jacobian
    return p


def peak_megabytes():
    # On Linux, getrusage would count the memory of the parent process too.
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(p, solve, limit):
    """Time `solve() -> (x, iterations)`, judge its answer, and print the record as one line of JSON.

    A quick solve is repeated and its best time counts. After `limit` seconds of CPU time in a first solve,
    the process ends without a record.
    """
    seconds, cpu = [], []
    while len(seconds) < 3 and sum(seconds) < 1:
        signal.setitimer(signal.ITIMER_PROF, 0 if seconds else limit)
        begun = time.perf_counter(), time.process_time()
        x, iterations = solve()
        seconds.append(time.perf_counter() - begun[0])
        cpu.append(time.process_time() - begun[1])
    signal.setitimer(signal.ITIMER_PROF, 0)
    x = np.clip(x, p.lower, p.upper)
    residual = float(np.abs(np.clip(p.F(x), x - p.upper, x - p.lower)).max())
    record = {"wall": min(seconds), "cpu": min(cpu), "iterations": int(iterations), "residual": residual}
    print(json.dumps({**record, "solved": residual <= TOLERANCE, "megabytes": peak_megabytes()}))
