"""PyTensor Ops over numba kernels. Private to svzoo: use `zoo.ops` and `zoo.pricing`.

Each Op loads on first use, so that the kernels can run without PyTensor.
"""

import os
from contextlib import suppress
from pathlib import Path

import lazy_loader


class Sources:
    """The Python files under a folder, as they were when this was made.

    Caches of machine code are keyed by a hash of the files. After an edit or an upgrade that hash
    would name new code while old code is compiled, so the caches are then left alone.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._stamps = self._look()

    def unchanged(self) -> bool:
        return self._look() == self._stamps

    def _look(self) -> dict[str, tuple[int, int, int]]:
        stamps = {}
        for parent, folders, names in os.walk(self.folder):
            folders[:] = [name for name in folders if name != "__pycache__"]
            for path in (os.path.join(parent, name) for name in names if name.endswith(".py")):
                with suppress(OSError):  # an upgrade may be removing it
                    found = os.stat(path)
                    stamps[path] = found.st_mtime_ns, found.st_size, found.st_ino
        return stamps


SOURCES = Sources(Path(__file__).parent)

_OPS = {
    "base": ("KernelOp",),
    "densities": (
        *("AnyReturnLogp", "AnyVarianceLogp", "ReturnLogp", "VarianceLogp"),
        *("DrawReturns", "DrawVariances", "JumpLogp", "LogNormalMass"),
        *("MatchedShocks", "MatchedVariances"),
        *("Accumulate", "Decorrelate", "SurfaceShocks"),
    ),
    "pricers": (
        *("AnyHestonValues", "CompositeValues", "HestonValues", "SvcjValues", "TwoFactorValues"),
        *("DiffusionValues", "grid_of", "GammaScheme", "GaussianScheme", "Grouping"),
    ),
    "transport": ("LogLinearReturns", "Smooth", "SmoothFactors", "ExactShare", "Surrogate"),
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_OPS)
