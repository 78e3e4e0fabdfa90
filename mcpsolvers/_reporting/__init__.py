"""Everything that is printed: the log, tables and messages."""
