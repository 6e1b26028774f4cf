"""The package's exceptions. Anything else that escapes it is a bug."""

import re

__all__ = ["InputError", "NoFaceError", "RppgError", "UsageError"]

OUT_OF_MEMORY = (
    "There is not enough memory. Close other programs, or take less at once: a part of the recording, or a "
    "smaller --batch-size and fewer --workers."
)

# Torch, OpenCV, the threads and the loader of libraries each say it in an exception of their own.
_NO_MEMORY = re.compile(
    r"out of memory|(can't|cannot|failed to) allocate|insufficient memory|not enough memory|bad_alloc"
    r"|can't start new thread|failed to map segment|worker \(pid \d+\) is killed by signal: Killed",
    re.IGNORECASE,
)


class RppgError(Exception):
    """Root of every error that a user can mend. The message names the cause."""


class InputError(RppgError):
    """A file or an array cannot be read, or is past a stated limit."""


class NoFaceError(RppgError):
    """The input was read, but shows no face."""


class UsageError(RppgError, ValueError):
    """An argument, an option or a combination of them is not valid."""


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an exception, or the one that caused it, means that memory ran out."""
    causes = filter(None, (error, error.__cause__))
    return any(isinstance(one, MemoryError) or _NO_MEMORY.search(str(one)) for one in causes)


def reason_for(error: Exception) -> str:
    """One recording's or one method's fault must not end a run of days, even if it is a bug."""
    if isinstance(error, RppgError):
        return str(error)
    return OUT_OF_MEMORY if is_out_of_memory(error) else f"{type(error).__name__}: {error!s:.300}"
