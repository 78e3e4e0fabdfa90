"""`show_config`."""

from __future__ import annotations

import platform
import sys

from .._kernel import describe_kernel

_PACKAGES = ("numpy", "scipy", "rslab", "qdldl", "pyomo")


def show_config(disp: bool = True) -> str | None:
    """Print the versions in use, and whether the compiled kernel is.

    The kernel makes small solves many times faster. It is built when the package is installed, if there is a
    C compiler. The environment variable ``MCPSOLVERS_KERNEL=0`` turns it off.

    Parameters
    ----------
    disp : bool, optional
        If false, return the text and print nothing.

    Returns
    -------
    str or None
        The text, if `disp` is false.
    """
    lines = [
        f"mcpsolvers: {sys.modules['mcpsolvers'].__version__}",
        describe_kernel(),
        f"Python: {platform.python_version()} on {platform.system()} {platform.machine()}",
        *(f"{name}: {_installed_version(name)}" for name in _PACKAGES),
    ]
    if not disp:
        return "\n".join(lines)
    print(*lines, sep="\n")
    return None


def _installed_version(name: str) -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version(name)
    except PackageNotFoundError:
        return "not installed"
