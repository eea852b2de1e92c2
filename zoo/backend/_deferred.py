"""Keeping imports that sampling does not need out of its way."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any


class _Deferred(ModuleType):
    """Stands for the module of its name, and imports that when it is first used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self.step_aside()
        return getattr(import_module(self.__name__), name)

    def step_aside(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]


def _import_nutpie() -> ModuleType:
    """nutpie imports ArviZ, which takes as long as PyMC, but needs it only after sampling."""
    sys.modules.setdefault("arviz", stand_in := _Deferred("arviz"))
    try:
        return import_module("nutpie")
    finally:
        stand_in.step_aside()


arviz_stats: Any = _Deferred("arviz_stats")
nutpie: Any = _import_nutpie()
