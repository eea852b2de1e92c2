"""Accidents for the tests: a full disk, Ctrl-C, and a block of zeros."""

import signal
from contextlib import contextmanager

import pytest


@contextmanager
def full_disk(room):
    """No file of this process may grow past `room` bytes."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def ctrl_c(*_, **__):
    signal.raise_signal(signal.SIGINT)


def dropped_ctrl_c(*_, **__):
    """One that lands in a destructor, from which Python raises nothing."""
    type("Garbage", (), {"__del__": ctrl_c})()


def converted_ctrl_c(*_, **__):
    """One that a library turns into an error of its own."""
    try:
        ctrl_c()
    except KeyboardInterrupt:
        raise ValueError("converted") from None


def zeroed(content, start, length=4096):
    return content[:start] + bytes(len(content[start : start + length])) + content[start + length :]
