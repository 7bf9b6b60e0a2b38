"""The error that a user can act on."""


class LutllmError(ValueError):
    """Bad input or a failed run. The message is one line: the cause, then the way out."""
