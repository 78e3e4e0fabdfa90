"""The steps and searches that methods share."""
