"""The state of one solve: the driver with its limits, the best point so far, the options and the result."""
