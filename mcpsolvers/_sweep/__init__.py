"""One model solved for many parameter values."""
