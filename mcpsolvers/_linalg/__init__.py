"""One matrix interface, with dense, banded, sparse and iterative solvers behind it."""
