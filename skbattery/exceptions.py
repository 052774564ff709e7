"""The library's own error and warning."""

__all__ = ["DataError", "DataWarning"]


class DataError(ValueError):
    """A file or table cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The data was used, but something in it was changed, assumed or is suspect."""
