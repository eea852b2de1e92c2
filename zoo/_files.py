"""Writing a file so that it appears whole or not at all."""

import io
import os
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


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


@contextmanager
def errors_deferred(path: Path) -> Iterator[io.RawIOBase]:
    """A new file in which no write fails. The disk's error is raised when the block ends."""
    with _SpillingFile(io.FileIO(path, "w+")) as file:
        yield file
    if file.error:
        raise file.error


class _SpillingFile(io.RawIOBase):
    """It moves to memory if the disk fails. A large fit leaves no room to start there."""

    def __init__(self, file: io.FileIO) -> None:
        self._file: io.FileIO | io.BytesIO = file
        self.error: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int | None:
        return self._file.readinto(buffer)

    def write(self, data: Any) -> int:
        content, done = memoryview(data).cast("B"), 0
        while done < len(content):
            done += self._change(lambda file, start=done: file.write(content[start:]))
        return done

    def truncate(self, size: int | None = None) -> int:
        return self._change(lambda file: file.truncate(size))

    def _change(self, change: Callable[..., int]) -> int:
        try:
            return change(self._file)
        except OSError as error:
            self.error, position = error.with_traceback(None), self.tell()
        with self._file as on_disk:
            on_disk.seek(0)
            self._file = io.BytesIO(on_disk.read())
        self.seek(position)
        return change(self._file)

    def close(self) -> None:
        self._file.close()
        super().close()
