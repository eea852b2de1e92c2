"""The error for bad input, and the wording that messages share."""


class DataError(ValueError):
    """Data cannot be used as given. The message names the cause and, where there is one, the fix.

    Examples
    --------
    >>> isinstance(DataError("too few prices"), ValueError)
    True
    """


class EmptyFile(DataError):
    """A file without rows, as some vendors write on a holiday."""


def counted(number: int, noun: str) -> str:
    """For example "1 quote" or "3,500 quotes"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
