"""From .nl models to Problems and back."""
