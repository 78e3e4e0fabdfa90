"""Export of a Pyomo complementarity model."""

from __future__ import annotations

import os
from typing import Any

from ._private import require_recent_pyomo


def write_nl(model: Any, path: str | os.PathLike[str], *, binary: bool = False) -> None:
    """Write a Pyomo model with `Complementarity` conditions to a .nl file, leaving the model as it is.

    A condition on a plain variable becomes one complementarity row, as AMPL would write it, with no
    added variable. The model need not be square, and an objective is kept.

    Parameters
    ----------
    model : ConcreteModel or Block
        It need not be square.
    path : str or path-like
        The .nl file. The components' names go to .row and .col files beside it.
    binary : bool
        Write the binary form of the format.
    """
    import nlio

    require_recent_pyomo()
    from ._translation import translate

    translation = translate(model)
    variables, rows = translation.labels
    nlio.write(translation.model.replace(variable_names=variables, row_names=rows), path, binary)
