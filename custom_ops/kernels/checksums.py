"""Files that end with the SHA-256 of all their other bytes, so that any damage shows."""

from hashlib import sha256

_LENGTH = sha256().digest_size


def checksum(content: bytes | memoryview) -> bytes:
    """What to write after the content."""
    return sha256(content).digest()


def is_intact(file_bytes: bytes) -> bool:
    """Whether they are some content followed by its checksum."""
    return checksum(memoryview(file_bytes)[:-_LENGTH]) == file_bytes[-_LENGTH:]
