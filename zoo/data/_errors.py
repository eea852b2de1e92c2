"""The error for bad input, and the wording that messages share."""


class DataError(ValueError):
    """Data cannot be used as given. The message names the cause and, where there is one, the fix.

    Examples
    --------
    >>> isinstance(DataError("too few prices"), ValueError)
    True
    """


class Unsettled(DataError):
    """Further arguments of `read_market` would settle it. The message ends with that `fix`."""

    def __init__(self, message: str, **fix: str | dict[str, str]) -> None:
        self.fix = {name: value for name, value in fix.items() if value}
        arguments = " and ".join(f"{name}={value!r}" for name, value in self.fix.items())
        super().__init__(f"{message} {arguments}." if self.fix else message)


class EmptyFile(DataError):
    """A file without rows, as some vendors write on a holiday."""


def counted(number: int, noun: str) -> str:
    """For example "1 quote" or "3,500 quotes"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
