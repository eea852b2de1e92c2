"""Writing a file so that it appears whole or not at all."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def writable_folder(folder: str | os.PathLike[str]) -> Path:
    """Make the folder if need be, and try it before any long work."""
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise OSError(f"Cannot write to the folder {path}: {error.strerror}.") from None
    return path


@contextmanager
def atomic(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place if the block succeeds.

    An error in writing names `path`.
    """
    path = path.expanduser()

    def refuse_existing() -> None:
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")

    refuse_existing()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    temporary = path.with_name(f".svzoo-{uuid.uuid4().hex}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        refuse_existing()
        temporary.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        temporary.unlink(missing_ok=True)
