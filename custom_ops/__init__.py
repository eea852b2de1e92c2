"""PyTensor Ops over numba kernels. Private to svzoo: use `zoo.ops` and `zoo.pricing`.

Each Op loads on first use, so that the kernels can run without PyTensor.
"""

from pathlib import Path

import lazy_loader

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
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_OPS)
