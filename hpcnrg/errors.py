"""The failures that a user can act on. Each maps to an exit code and is shown as one line."""


class HpcnrgError(Exception):
    """A failure with a known cause, such as a full disk."""

    exit_code = 1


class InputError(HpcnrgError, ValueError):
    """Bad input. The message names the key or the line, and the remedy."""

    exit_code = 2


class Stopped(HpcnrgError):
    """The run stopped at a checkpoint. Running it again resumes it."""

    exit_code = 75


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
