"""The failures that parqb explains to its users, each with its exit status."""


class ParqbError(Exception):
    """A failure with a message meant for the user. In a collective call, every rank raises it."""

    exit_status = 1


class InputError(ParqbError, ValueError):
    """A file, array or option cannot be used. The message names it, and the remedy."""

    exit_status = 2


class SolverError(ParqbError, RuntimeError):
    """A numerical method failed on input that looked sound."""


class OutOfMemory(ParqbError):
    """Not a `SolverError`, so that no search takes it for a fault of the system and tries another way."""


class ParqbWarning(UserWarning):
    """The work goes on, but the result may not be what the user expects."""
