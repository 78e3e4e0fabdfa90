"""Small .nl files for tests, and a text-to-binary converter that shares no code with nlio."""

import struct

import numpy as np


def lines(text):
    """A file from its lines, separated by bars."""
    return "".join(line.strip("\n") + "\n" for line in text.strip().split("|")).encode()


# x0^2 + x1 - 4 against x0 >= 0, and -x0 + 2 x1 - 3 against 0 <= x1 <= 10.
PAIRS = lines("""
g3 1 1 0| 2 2 0 0 0| 1 0 1 1 1 0| 0 0| 1 0 0| 0 0 0 1| 0 0 0 0 0| 4 0| 0 0| 0 0 0 0 0|
C0|o0|o5|v0|n2|n-4|C1|n-3|x2|0 1|1 0.5|r|5 1 1|5 3 2|b|2 0|0 0 10|k1|2|J0 2|0 0|1 1|J1 2|0 -1|1 2
""")

# Every segment but F, and every kind of bound. With v5 = 2 x0 + sin(x1) and v6 = v5 x0, the rows are
# v5 + v6 + 1, a piecewise-linear term times v5, x2 + 7, x3 - x4, nothing, and x4.
EVERYTHING = lines("""
g3 1 3 0 0.25| 5 6 1 1 1 1| 2 1 1 0 0 0| 0 0| 2 2 2| 0 0 0 1| 1 1 0 0 0| 8 2| 0 0| 0 2 0 0 0|
S0 2 priority|0 3|4 -1|S5 1 scale|1 2.5|
V5 1 0|0 2|o41|v1|V6 0 0|o2|v5|v0|
C0|o54|3|v5|v6|l1|C1|o2|o64|3|n-1|n-1|n2|n0.5|n5|v0|v5|C2|n7|C3|n0|C4|n0|C5|n0|
L0|o22|v0|v1|O0 1|o2|v0|v1|d1|1 -1.5|x3|0 0.6|1 0.25|4 3|
r|0 -1 1|1 2|5 1 3|4 1e-3|3|2 -5|b|3|1 9|2 0|0 0 1|4 3|k4|2|4|5|6|
J0 2|0 0|1 0|J1 2|0 0|1 0|J2 1|2 1|J3 2|3 1|4 -1|J5 1|4 1|G0 2|0 0|1 1.5
""")


def single_row(expression, n):
    """A file whose only row is `expression`: tokens separated by bars, in `n` free variables."""
    header = f"g3 1 1 0| {n} 1 0 0 0| 1 0| 0 0| {n} 0 0| 0 0 0 1| 0 0 0 0 0| {n} 0| 0 0| 0 0 0 0 0"
    columns = [f"k{n - 1}", *map(str, range(1, n)), f"J0 {n}", *(f"{j} 0" for j in range(n))]
    return lines("|".join([header, "C0", expression, "r|3|b", *["3"] * n, *columns]))


def to_binary(text, letter="b", order="<"):
    """Convert a text file without comments; whole constants become short or long integers."""
    *header, body = text.decode().split("\n", 10)
    header[0], header[5] = letter + header[0][1:], f" 0 {header[5].split()[1]} {'<>'.index(order) + 1} 1"
    formats = {
        "i": "q" if letter == "h" else "i",
        "o": "i" if letter == "b" else "h",
        "s": "h",
        "l": "i",
        "d": "d",
    }

    def pack(fields, words):
        numbers = [
            float(word) if field == "d" else int(word) for field, word in zip(fields, words, strict=True)
        ]
        return struct.pack(order + "".join(formats[field] for field in fields), *numbers)

    out, row = [], ""
    for line in body.splitlines():
        head, words = line[0], line[1:].split()
        if not head.isalpha():
            fields = row or ["dd", "d", "d", "", "d", "ii"][int(head)]
            out.append(pack(fields, line.split()) if row else head.encode() + pack(fields, words))
        elif head in "SF":
            name = words.pop().encode()
            out.append(head.encode() + pack("i" * len(words) + "l", [*words, len(name)]) + name)
            row = "id" if int(words[0]) & 4 else "ii"
        elif head == "h":
            out.append(b"h" + pack("i", [line[1:].split(":")[0]]) + line.split(":", 1)[1].encode())
        else:
            if head == "n" and words[0].lstrip("-").isdigit():
                head = "s" if abs(int(words[0])) < 5 else "l"
            out.append(
                head.encode()
                + pack({"n": "d"}.get(head, head) if head in "nslo" else "i" * len(words), words)
            )
            row = "" if head in "rb" else "i" if head in "okK" else "id"
    return "\n".join([*header, ""]).encode() + b"".join(out)


def assert_same_model(a, b):
    """Two models hold the same data and compute the same numbers."""
    for name in (
        *("x0", "lower", "upper", "row_lower", "row_upper", "partners", "partner_flags", "integer"),
        *("duals", "indptr", "indices", "constant_entries", "n_objectives", "n_logical"),
    ):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name), err_msg=name)
    np.testing.assert_array_equal(a.evaluate(a.x0), b.evaluate(a.x0))
    np.testing.assert_array_equal(a.jacobian_values(a.x0), b.jacobian_values(a.x0))


def assert_agrees_with_asl(model, path, asl, points):
    """The ASL, reading `path`, finds the model's data, values, derivatives and domain errors."""
    seen = asl.evaluate(path, points)
    for name in ("x0", "lower", "upper", "row_lower", "row_upper", "partners"):
        np.testing.assert_array_equal(getattr(model, name), getattr(seen, name), err_msg=name)
    for x, bodies, jacobian in zip(points, seen.bodies, seen.jacobians, strict=True):
        ours = model.evaluate(x)
        if bodies is None:
            assert not np.isfinite(ours).all()
            continue
        scale = np.abs(bodies[np.isfinite(bodies)]).max(initial=1)
        np.testing.assert_allclose(ours, bodies, rtol=1e-11, atol=1e-11 + 1e-15 * scale)
        if jacobian is not None:
            np.testing.assert_array_equal(model.indptr, jacobian.indptr)
            np.testing.assert_array_equal(model.indices, jacobian.indices)
            np.testing.assert_allclose(model.jacobian_values(x), jacobian.data, rtol=1e-9, atol=1e-11)


def exercise(data, folder):
    """Whatever `data` holds, it is refused in one line, or gives a model that works and can be written."""
    import nlio

    try:
        model = nlio.parse(data)
    except nlio.NLError as error:
        assert len(str(error).splitlines()) == 1 and len(str(error)) < 400
        return False
    bodies = model.evaluate(model.x0)
    slopes = model.jacobian_values(model.x0)
    faults = [str(fault) for fault in model.explain(model.x0)]
    assert bool(faults) != (np.isfinite(bodies).all() and np.isfinite(slopes).all())
    nlio.write(model, folder / "copy.nl", binary=len(data) % 2 == 1)
    copy = nlio.read(folder / "copy.nl")
    np.testing.assert_array_equal(copy.lower, model.lower)
    np.testing.assert_array_equal(copy.indices, model.indices)
    return True


def seeds():
    """Valid files to mutate."""
    branches = single_row("o35|o28|v0|n0|o11|2|o39|v0|o77|v1|o61|2|h1:a|o65|v1|h1:a|h2:bc", 2)
    calls = single_row("o0|f1 1|v0|f0 1|v1", 2).replace(b"C0", b"F0 0 1 erf\nF1 0 1 gamma\nC0")
    texts = [PAIRS, EVERYTHING, branches, calls]
    return texts + [to_binary(text, *form) for text in texts for form in ("b<", "z>", "h<")]
