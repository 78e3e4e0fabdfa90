"""Pickles of version 0.2.0 and earlier look for these classes here."""

from .._model.problem import Problem, _Affine, _Bound, _Joint

__all__ = ["Problem", "_Affine", "_Bound", "_Joint"]
