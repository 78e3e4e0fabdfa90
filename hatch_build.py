"""Builds the optional compiled kernel. If that fails for any reason, the package is built without it.

    python hatch_build.py        # rebuild it in a checkout, after changing its source

The environment variable MCPSOLVERS_KERNEL=0 skips the kernel, and MCPSOLVERS_KERNEL=required makes its
failure an error. The compiler runs in a process of its own, so that not even a crash ends the install.

MCPSOLVERS_STABLE_ABI=1 builds a wheel that also serves every later Python, as a release does. The smallest
solves then take about a quarter longer, so it is not the default.
"""

import os
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNEL = Path(__file__).resolve().parent / "mcpsolvers" / "_kernel"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": True,
    # A negative index is out of bounds. So is any index of an array that has not been set, whose length is 0.
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "cpow": True,
    "infer_types": True,
    "auto_pickle": False,
    "binding": False,
}
COMPILER_FLAGS = [
    "-O3",
    "-g0",
    "-fno-math-errno",
    # Python's own -fwrapv keeps the compiler from proving that a loop's bounds checks pass.
    "-fno-wrapv",
    # Fused multiply-adds would make results depend on the processor.
    "-ffp-contract=off",
]
# Memory views entered the stable ABI in Python 3.11.
USES_STABLE_ABI = os.environ.get("MCPSOLVERS_STABLE_ABI") == "1" and sys.version_info >= (3, 11)
# These are the imports that joining the files, and declarations.pxi, make needless.
JOINED_IMPORTS = re.compile(
    r"^(import cython|from (__future__|math|\.\w+) import (\([^)]*\)|.*))$", re.MULTILINE
)


class KernelHook(BuildHookInterface):
    folder = None

    def initialize(self, version, build_data):
        setting = os.environ.get("MCPSOLVERS_KERNEL", "").lower()
        if setting in ("0", "no", "false", "off"):
            return
        self.folder = tempfile.mkdtemp()
        done = subprocess.run([sys.executable, __file__, self.folder], capture_output=True, errors="replace")
        built = list(Path(self.folder).glob("_compiled.*"))
        if done.returncode or len(built) != 1:
            message = f"The compiled kernel could not be built:\n{(done.stdout + done.stderr)[-2000:]}"
            if setting == "required":
                raise RuntimeError(message)
            self.app.display_warning(f"{message}\nmcpsolvers works without it, but small solves are slower.")
        elif version == "editable":
            try:
                install(built[0], KERNEL)
            except OSError as error:
                self.app.display_warning(f"The compiled kernel could not be put in {KERNEL}: {error}")
        else:
            build_data["force_include"][str(built[0])] = f"mcpsolvers/_kernel/{built[0].name}"
            build_data["pure_python"] = False
            tag = self.build_config.builder.get_best_matching_tag()
            build_data["tag"] = f"cp311-abi3-{tag.split('-')[-1]}" if USES_STABLE_ABI else tag

    def finalize(self, version, build_data, artifact_path):
        if self.folder is not None:
            shutil.rmtree(self.folder, ignore_errors=True)


def joined_source():
    """The kernel's files as one module, so that they call each other in C."""
    package = runpy.run_path(str(KERNEL / "__init__.py"))
    texts = package["read_sources"]()
    parts = [JOINED_IMPORTS.sub("", text).replace("from ..", "from mcpsolvers.") for text in texts]
    return "\n".join([*parts, f"SOURCE_CHECKSUM = {package['checksum'](texts)}\n"])


def compile_kernel(destination):
    from Cython.Build import cythonize
    from setuptools import Distribution, Extension

    with tempfile.TemporaryDirectory() as work:
        os.chdir(work)
        Path("_compiled.pyx").write_text(joined_source(), encoding="utf-8")
        extension = Extension(
            "mcpsolvers._kernel._compiled",
            ["_compiled.pyx"],
            define_macros=[("Py_LIMITED_API", "0x030B0000")] if USES_STABLE_ABI else [],
            py_limited_api=USES_STABLE_ABI,
            extra_compile_args=[] if os.name == "nt" else COMPILER_FLAGS,
        )
        modules = cythonize([extension], compiler_directives=DIRECTIVES, quiet=True)
        command = Distribution({"ext_modules": modules}).get_command_obj("build_ext")
        command.ensure_finalized()
        command.run()
        install(Path(command.get_ext_fullpath(extension.name)), destination)
        os.chdir(destination)


def install(module, folder):
    # Writing into a module that another process has loaded would crash that process.
    (folder / module.name).unlink(missing_ok=True)
    shutil.copy(module, folder)


if __name__ == "__main__":
    compile_kernel(Path(sys.argv[1]).resolve() if len(sys.argv) > 1 else KERNEL)
