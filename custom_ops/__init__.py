"""PyTensor Ops over numba kernels. Private to svzoo: use `zoo.ops` and `zoo.pricing`.

Each Op loads on first use, so that the kernels can run without PyTensor.
"""

from pathlib import Path

import lazy_loader

from custom_ops.sources import Sources

SOURCES = Sources(Path(__file__).parent)

_OPS = {
    "base": ("KernelOp",),
    "densities": (
        *("AnyReturnLogp", "AnyVarianceLogp", "ReturnLogp", "VarianceLogp"),
        *("DrawReturns", "DrawVariances", "JumpLogp", "LogNormalMass"),
        *("MatchedShocks", "MatchedVariances"),
        *("Accumulate", "Decorrelate", "SurfaceDistances", "SurfaceErrors", "SurfaceShocks"),
    ),
    "pricers": (
        *("AnyHestonValues", "CompositeValues", "HestonValues", "SvcjValues", "TwoFactorValues"),
        *("DiffusionValues", "grid_of", "GammaScheme", "GaussianScheme", "Grouping"),
    ),
    "smoother": ("LogLinearReturns", "Smooth", "SmoothFactors"),
    "surrogate": ("ExactShare", "Surrogate"),
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_OPS)
