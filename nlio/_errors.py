"""The one error that nlio raises for a file it cannot use."""


class NLError(ValueError):
    """A file is malformed or unsupported; the one-line message gives the place and the cause."""


def quoted(text: bytes | str) -> str:
    """Show a piece of a file in a message: short, on one line, without control characters."""
    if isinstance(text, bytes):
        text = text[:200].decode("utf-8", "replace")
    return repr(text if len(text) <= 40 else text[:40] + "...")
