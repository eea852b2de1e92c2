"""Files that end with the SHA-256 of all their other bytes, so that any damage shows."""

from hashlib import file_digest, sha256
from pathlib import Path

_LENGTH = sha256().digest_size


def checksum(content: bytes | memoryview) -> bytes:
    """What to write after the content."""
    return sha256(content).digest()


def append_checksum(path: Path) -> None:
    """For a file that may be too large to hold in memory."""
    with path.open("rb+") as file:
        file.write(file_digest(file, sha256).digest())


def is_intact(file_bytes: bytes) -> bool:
    """Whether they are some content followed by its checksum."""
    return checksum(memoryview(file_bytes)[:-_LENGTH]) == file_bytes[-_LENGTH:]
