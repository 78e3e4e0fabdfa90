"""Beyond one solve: batches, sweeps and sensitivities."""
