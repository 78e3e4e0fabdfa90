"""Pickles of version 0.2.0 and earlier look for these classes here."""

from .._model.problem import ConstantJacobian, PatternJacobian

__all__ = ["ConstantJacobian", "PatternJacobian"]
