"""`find_solutions`: several solutions of one problem, by enumeration or by deflation."""
