"""PyTensor Ops over numba kernels. Private to svzoo: use `zoo.ops` and `zoo.pricing`.

Each Op loads on first use, so that the kernels can run without PyTensor.
"""

from importlib import import_module
from pathlib import Path
from typing import Any

from custom_ops.sources import Sources

SOURCES = Sources(Path(__file__).parent)

_OPS = {
    "base": ("KernelOp",),
    "diffusion": ("DiffusionValues", "grid_of"),
    "gamma_scheme": ("GammaScheme",),
    "gaussian_scheme": ("GaussianScheme",),
    "grouping": ("Grouping",),
    "heston": (
        "AnyHestonValues",
        "CompositeValues",
        "HestonValues",
        "SvcjValues",
        "TwoFactorValues",
    ),
    "heston_density": (
        "AnyReturnLogp",
        "AnyVarianceLogp",
        "DrawReturns",
        "DrawVariances",
        "ReturnLogp",
        "VarianceLogp",
    ),
    "jump_density": ("JumpLogp", "LogNormalMass"),
    "loglinear_returns": ("LogLinearReturns",),
    "matched_step": ("MatchedShocks", "MatchedVariances"),
    "panel": ("Accumulate", "Decorrelate", "SurfaceDistances", "SurfaceErrors", "SurfaceShocks"),
    "smoother": ("Smooth", "SmoothPair"),
    "stand_in": ("ExactShare", "StandIn"),
}


def __getattr__(name: str) -> Any:
    for module, names in _OPS.items():
        if name in names:
            return getattr(import_module(f"custom_ops.{module}"), name)
    raise AttributeError(f"module 'custom_ops' has no attribute {name!r}")
