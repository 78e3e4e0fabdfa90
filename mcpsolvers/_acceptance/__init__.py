"""The acceptance test."""
