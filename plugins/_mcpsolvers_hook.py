"""Register the mcpsolvers solvers with Pyomo as soon as a program imports `pyomo.environ`.

Pyomo has no entry point for solvers, so Python runs this module when it starts: by `mcpsolvers_hook.start`
from Python 3.15 on, and by `mcpsolvers_hook.pth` before. It loads nothing else until Pyomo is imported.
MCPSOLVERS_NO_HOOK=1 in the environment switches it off; `import mcpsolvers_pyomo` then does the job by hand.
"""

import os
import sys

TYPE_CHECKING = False  # importing typing would cost every Python process milliseconds
if TYPE_CHECKING:
    from collections.abc import Sequence
    from importlib.machinery import ModuleSpec
    from types import ModuleType


class _AfterPyomo:
    """A finder that lets the others locate `pyomo.environ`, and adds one step to its loading."""

    def find_spec(
        self, name: str, path: "Sequence[str] | None" = None, target: "ModuleType | None" = None
    ) -> "ModuleSpec | None":
        if name != "pyomo.environ":
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                _register_after_loading(spec)
                return spec
        return None


def _register_after_loading(spec: "ModuleSpec") -> None:
    load = getattr(spec.loader, "exec_module", None)
    if load is None:
        return

    def exec_module(module: "ModuleType") -> None:
        load(module)
        if module.__name__ == spec.name:  # a zip file's loader serves other modules too
            try:
                __import__("mcpsolvers_pyomo")
            except Exception as error:  # a fault of ours must not take Pyomo down with it
                import warnings

                warnings.warn(f"mcpsolvers could not register its solvers: {error!r}", stacklevel=2)

    vars(spec.loader)["exec_module"] = exec_module


def install() -> None:
    """Add the finder, unless it is switched off or already there."""
    is_wanted = os.environ.get("MCPSOLVERS_NO_HOOK", "0") in ("", "0")
    if is_wanted and not any(isinstance(finder, _AfterPyomo) for finder in sys.meta_path):
        sys.meta_path.insert(0, _AfterPyomo())


install()  # for the .pth file, which only imports
