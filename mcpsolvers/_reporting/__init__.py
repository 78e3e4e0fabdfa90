"""Everything that is printed: the log, summaries and diagnostics."""
