"""`python -m mcpsolvers_ampl` is `mcpsolve`, for when the scripts are not on PATH."""

import sys

from mcpsolvers_ampl import mcpsolve

if __name__ == "__main__":
    sys.exit(mcpsolve())
