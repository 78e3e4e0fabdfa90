"""Derivatives of a solution with respect to parameters."""
