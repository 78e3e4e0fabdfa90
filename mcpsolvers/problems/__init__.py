"""Test problems, written from their formulas, each with an exact Jacobian.

Every function named after a problem returns a new `mcpsolvers.Problem`. `classics` gives all the small
ones from all their starts, and `solutions` their known solutions. The generators take a size and,
where they are random, a seed.
"""

from ._catalogue import classics, solutions
from ._economies import mathiesen, nash_cournot, oligopoly, scarf, shoven_whalley
from ._generators import bratu, chen_lcp, control, dense_lcp, obstacle, random_lcp, transport
from ._linear import bimatrix, braess, chen, dantzig, fathi, friction, murty, river_basin
from ._nonlinear import billups, hs035, hs043, hs071, hs080, josephy, kojshin, watson

__all__ = [
    "billups",
    "bimatrix",
    "braess",
    "bratu",
    "chen",
    "chen_lcp",
    "classics",
    "control",
    "dantzig",
    "dense_lcp",
    "fathi",
    "friction",
    "hs035",
    "hs043",
    "hs071",
    "hs080",
    "josephy",
    "kojshin",
    "mathiesen",
    "murty",
    "nash_cournot",
    "obstacle",
    "oligopoly",
    "random_lcp",
    "river_basin",
    "scarf",
    "shoven_whalley",
    "solutions",
    "transport",
    "watson",
]
