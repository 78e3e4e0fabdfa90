"""The SciPy-shaped functions: check input once, build a Problem, wrap the result."""
