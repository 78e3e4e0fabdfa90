"""The list of the classic problems, with their starts and known solutions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._core.options import suggestion
from .._model.problem import Problem
from . import _economies, _linear, _nonlinear, _nonlinear as _kkt
from ._common import Array


class _Classic(NamedTuple):
    build: Callable[..., Problem]
    solutions: Sequence[Sequence[float]]
    starts: Sequence[Sequence[float]] = ()
    """Empty for a problem with one start."""


_KOJIMA = (math.sqrt(6) / 2, 0, 0, 0.5)
_DANTZIG_PRICES = (0, 0, 0.225, 0.153, 0.126)
# Solutions without a closed form were refined by Newton's method and rounded to twelve digits.
# fmt: off
_NASH = (7.44154669706, 4.09781044735, 2.59064374744, 0.935385768072, 17.948952342,
         4.09781044735, 1.30472575768, 5.59008254356, 3.22217945382, 1.67709431684)
_OLIGOPOLY = (36.9325108157, 41.8181416604, 43.7065785223, 42.6592397433, 39.1789525166)
_SHOVEN_WHALLEY = (24.9424728662, 54.3781702672, 1.39911066223, 1.09307648001, 1, 1.37347114698)
_RIVER_BASIN = (21.1447960154, 16.027853447, 2.72596270088, 0.574359999355, 0)
_HS071 = (1, 4.74299963726, 3.82114998418, 1.37940829317, 0.552293660121, -0.161468566771)
_HS080 = (-1.71714357039, 1.59570969018, 1.82724575293, -0.763643078184, -0.763643078184,
          -0.0401627446493, 0.0379577743964, -0.00522264333141)
# fmt: on

_CLASSICS = {
    classic.build.__name__: classic
    for classic in [
        _Classic(_nonlinear.billups, [(1 + math.sqrt(1.01),)], _nonlinear.BILLUPS_STARTS),
        _Classic(_nonlinear.josephy, [_KOJIMA], _nonlinear.KOJIMA_STARTS),
        _Classic(_nonlinear.kojshin, [_KOJIMA, (1, 0, 3, 0)], _nonlinear.KOJIMA_STARTS),
        _Classic(_nonlinear.watson, [(0, 0, 1, 2, 3)], _nonlinear.WATSON_STARTS),
        _Classic(_linear.chen, [(1, 0)]),
        _Classic(_linear.murty, [(0,) * 15 + (1,)]),
        _Classic(_linear.fathi, [(1,) + (0,) * 15]),
        _Classic(_linear.bimatrix, [(1 / 2, 0, 1, 0), (0, 1, 0, 1 / 2), (2 / 7, 1 / 7, 1 / 7, 2 / 7)]),
        _Classic(_linear.braess, [(2, 2, 2, 92)]),
        _Classic(
            _linear.dantzig,
            [(50, 300, 0, 275, 0, 275, *_DANTZIG_PRICES), (0, 300, 0, 325, 0, 275, *_DANTZIG_PRICES)],
        ),
        _Classic(_linear.river_basin, [_RIVER_BASIN]),
        _Classic(_linear.friction, [(1, 0, 0.5, 1.5)]),
        _Classic(_economies.nash_cournot, [_NASH], _economies.NASH_STARTS),
        _Classic(_economies.oligopoly, [_OLIGOPOLY], _economies.OLIGOPOLY_STARTS),
        _Classic(_economies.mathiesen, [(3, 1, 2, 0.5)], _economies.MATHIESEN_STARTS),
        _Classic(_economies.scarf, [(1, 1, 1)]),
        _Classic(_economies.shoven_whalley, [_SHOVEN_WHALLEY]),
        _Classic(_kkt.hs035, [(4 / 3, 7 / 9, 4 / 9, 2 / 9)]),
        _Classic(_kkt.hs043, [(0, 1, 2, -1, 1, 0, 2)]),
        _Classic(_kkt.hs071, [_HS071]),
        _Classic(_kkt.hs080, [_HS080]),
    ]
}


def classics() -> dict[str, Problem]:
    """Every classic problem from each of its starts.

    Returns
    -------
    dict
        New problems under names such as ``"josephy_3"``: the function's name and the start's number.
    """
    return {
        f"{name}_{start}": classic.build(start) if classic.starts else classic.build()
        for name, classic in _CLASSICS.items()
        for start in range(1, max(len(classic.starts), 1) + 1)
    }


def solutions(name: str) -> list[Array]:
    """Known solutions of a classic problem at its default size, exact or to twelve digits.

    A solver may rightly find another, so judge its answer by the residual.

    Parameters
    ----------
    name : str
        The name of the problem's function, or a key of `classics`.

    Returns
    -------
    list of ndarray
    """
    stem, _, number = str(name).rpartition("_")
    key = stem if number.isdigit() else name
    if key not in _CLASSICS:
        raise ValueError(f"unknown classic problem {name!r}; {suggestion(key, _CLASSICS)}")
    return [np.array(solution, dtype=float) for solution in _CLASSICS[key].solutions]
