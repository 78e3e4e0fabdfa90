"""The .nl and .sol formats: from bytes to a model's contents, and back."""
