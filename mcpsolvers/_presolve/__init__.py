"""Smaller and better scaled versions of a system, each with its way back."""
