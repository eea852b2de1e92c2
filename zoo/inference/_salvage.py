"""Keeping the draws when something that runs after sampling fails."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def salvaging(work: str, cautions: list[str]) -> Iterator[None]:
    """Turn an error in the block into one more of the `cautions`."""
    try:
        yield
    except Exception as error:
        cautions.append(f"The draws are kept, but {work} failed. {type(error).__name__}: {error}")
