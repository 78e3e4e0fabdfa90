"""Small .nl models, built from expressions."""

import math

import nlio

X, Y, Z = ("x", 0), ("x", 1), ("x", 2)
BILLUPS_ROOT = 1 + math.sqrt(1.01)


def write_model(path, rows, binary=False, **data):
    nlio.write(nlio.build(rows, **data).model, path, binary)
    return path


def write_billups(path, binary=False, **changes):
    """(x - 1)^2 - 1.01 against x >= 0."""
    data = {"x0": [3], "lower": 0, "partners": [0], "variable_names": ["price"], "row_names": ["market"]}
    return write_model(path, [("-", ("^", ("-", X, 1), 2), 1.01)], binary, **(data | changes))
