"""From the command line to an exit status. NumPy is loaded only once it is needed."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Sequence

from mcpsolvers import __version__

from ._command import CANNOT_WRITE, INTERRUPTED_EXIT, USAGE, Command, Console, Failure, Interrupts

# Others of the kind, such as JULIA_NUM_THREADS, say nothing of BLAS.
_BLAS_THREAD_VARIABLES = (
    "BLIS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
)


def run(name: str, arguments: Sequence[str] | None) -> int:
    console, interrupts = Console(), Interrupts()
    with interrupts.installed():
        try:
            command = Command(name, arguments)
            _dispatch(name, command, console, interrupts)
            if console.error and not command.write_sol and not isinstance(console.error, BrokenPipeError):
                raise Failure(f"cannot write the output: {console.error.strerror}", CANNOT_WRITE)
        except Failure as error:
            print(f"{name}: {' '.join(str(error).splitlines())}", file=sys.stderr)
            return error.status
        except KeyboardInterrupt:
            print(f"{name}: interrupted", file=sys.stderr)
            return INTERRUPTED_EXIT
        except MemoryError:
            print(f"{name}: out of memory", file=sys.stderr)
            return 1
    return 0


def _dispatch(name: str, command: Command, console: Console, interrupts: Interrupts) -> None:
    if command.action == "help":
        print(USAGE.format(name=name), file=console)
        return
    if command.action == "version":
        print(_version(name), file=console)
        return
    if command.action != "options" and command.stub is None:
        raise Failure(f"no model was named; usage: {name} stub[.nl] [-AMPL] [option=value ...], or -?")
    try:
        command.read_assignments()
    finally:  # a mistake in the options must not leave the last answer in place either
        if command.action == "solve" and command.write_sol:
            command.clear_sol()
    if any(key.lower() == "version" for key, _ in command.assignments):
        print(_version(name), file=console)

    if command.own_process:
        if not any(map(os.environ.get, _BLAS_THREAD_VARIABLES)):
            # More BLAS threads gain little here, and spin against each other when solves run side by side.
            os.environ["OMP_NUM_THREADS"] = "1"
        gc.disable()
    from ._job import Job

    if command.own_process:
        gc.freeze()  # the imports leave no garbage, and searching them for it would outlast a small solve
        gc.enable()
    job = Job(name, command, console)
    if command.action == "options":
        job.list_options()
    elif command.action == "check":
        with interrupts.raising():
            job.check()
    else:
        job.solve(interrupts)


def _version(name: str) -> str:
    from mcpsolvers._kernel import describe_kernel

    python = f"Python {sys.version.split()[0]}, {sys.platform}"
    return f"{name} {__version__} (mcpsolvers, {python}, {describe_kernel()})"
