"""erf, gamma and their kin, which a .nl file calls as imported functions."""

import math
from statistics import NormalDist

import numpy as np
import pytest
from pytest import approx

import nlio
from support.nl_samples import single_row, to_binary


def slope(function, a, step=1e-5):
    return (function(a + step) - function(a - step)) / (2 * step)


FUNCTIONS = {
    **dict.fromkeys(["erf", "gsl_sf_erf"], math.erf),
    **dict.fromkeys(["erfc", "gsl_sf_erfc"], math.erfc),
    **dict.fromkeys(["gamma", "tgamma", "gsl_sf_gamma"], math.gamma),
    **dict.fromkeys(["lgamma", "gsl_sf_lngamma"], math.lgamma),
    "gsl_sf_psi": lambda a: slope(math.lgamma, a),
    "gsl_cdf_ugaussian_P": NormalDist().cdf,
}


def calling(name, expression="f0 1|v0"):
    return single_row(expression, 1).replace(b"C0", b"F0 1 -1 %s\nC0" % name.encode())


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("binary", [False, True])
def test_value_and_derivative_survive_writing(name, binary, tmp_path):
    model = nlio.parse(to_binary(calling(name)) if binary else calling(name))
    nlio.write(model, tmp_path / "m.nl", binary)
    for copy in (model, nlio.read(tmp_path / "m.nl")):
        for a in (-1.4, 0.3, 4.5):
            expected = approx([FUNCTIONS[name](a)], rel=1e-7)
            assert copy.evaluate([a]) == expected and copy.evaluate_in_order([a], [0]) == expected
            assert copy.jacobian_values([a]) == approx([slope(FUNCTIONS[name], a, 2e-4)], rel=1e-5, abs=1e-11)


def test_many_calls_are_evaluated_at_once():
    x = np.linspace(0.1, 3, 2000)
    rows = [("+", ("erfc", ("x", j)), ("lgamma", ("x", j))) for j in range(len(x))]
    assert nlio.build(rows, x0=x).model.evaluate(x) == approx([math.erfc(a) + math.lgamma(a) for a in x])


@pytest.mark.parametrize(("name", "a"), [("gamma", 0), ("gamma", -2), ("gamma", 200), ("lgamma", -1)])
def test_a_pole_or_an_overflow_is_a_domain_error(name, a):
    model = nlio.parse(calling(name, "o3|n1|f0 1|v0"))
    assert np.isnan(model.evaluate([a])).all()
    assert str(model.explain([a])[0]) == f"_scon[1]: {name}({a}) cannot be evaluated"


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("f0 2|v0|v0", "takes one argument"),
        ("f0|v0", "number of arguments is missing"),
        ("f1 1|v0", "has no F segment"),
        ("o90|v0", "operator 90 is not"),
    ],
)
def test_a_wrong_call_is_refused(expression, cause):
    with pytest.raises(nlio.NLError, match=cause):
        nlio.parse(calling("erf", expression))
