"""Variational inequalities over general constraints."""
