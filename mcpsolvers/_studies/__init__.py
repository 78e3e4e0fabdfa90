"""Where version 0.1.0 kept `SweepResult`. Pickles of that version name this place."""
