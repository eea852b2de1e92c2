"""Working under the settings of PyTensor and ArviZ that the zoo needs, whatever the user's are."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps

import pytensor
from arviz_base import rc_context, rcParams

from zoo._process import interruptible

# Sharp quotes need double precision, and a fit's layout is part of the saved format.
_FLOAT = "float64"
_ARVIZ = {"data.sample_dims": ("chain", "draw"), "data.index_origin": 0}


class _Settings:
    """Both libraries' settings belong to the process. The last thread to leave restores them."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    @contextmanager
    def applied(self) -> Iterator[None]:
        with self._lock:
            if pytensor.config.floatX != _FLOAT:
                self._undo.enter_context(pytensor.config.change_flags(floatX=_FLOAT))
            if any(rcParams[name] != value for name, value in _ARVIZ.items()):
                self._undo.enter_context(rc_context(_ARVIZ))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


_SETTINGS = _Settings()


def own_settings[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """For every entry point that builds a graph or calls ArviZ. It is also `interruptible`."""

    @wraps(function)
    def wrapper(*arguments: P.args, **keywords: P.kwargs) -> R:
        with interruptible(), _SETTINGS.applied():
            return function(*arguments, **keywords)

    return wrapper
