"""The probability-one homotopy method."""
