"""The SciPy-shaped front doors: check input once, build a Problem, wrap the result."""
