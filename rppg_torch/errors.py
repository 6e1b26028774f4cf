"""The package's exceptions. Anything else that escapes it is a bug."""

__all__ = ["InputError", "NoFaceError", "RppgError", "UsageError"]


class RppgError(Exception):
    """Root of every error that a user can mend. The message names the cause."""


class InputError(RppgError):
    """A file or an array cannot be read, or is past a stated limit."""


class NoFaceError(RppgError):
    """The input was read, but shows no face."""


class UsageError(RppgError, ValueError):
    """An argument, an option or a combination of them is not valid."""
