"""What a pricer's Op takes of the law, as figures in which prices are nearly straight."""

from functools import singledispatch

import numpy as np
import pytensor.tensor as pt

from custom_ops import (
    AnyHestonValues,
    DiffusionValues,
    GammaScheme,
    GaussianScheme,
    HestonValues,
    SvcjValues,
    TwoFactorValues,
)
from zoo.backend import Tensor

_PLACES = np.linspace(0.15, 0.7, 8)  # along the PDE's grid, where the usual variances lie
_LEAST_JUMP = 1e-9  # so that jumps of no size have a direction


@singledispatch
def features_of(op: object, *law: Tensor) -> Tensor | None:
    """From an Op's inputs after the variance. None unless it prices all quotes under one law."""
    return None


@features_of.register(HestonValues)
@features_of.register(GammaScheme)
def _affine(op: object, parameters: Tensor, *_: Tensor) -> Tensor:
    if parameters.type.shape not in ((7,), (8,)):
        return parameters
    jumps = _of_jumps(parameters[4], parameters[5], parameters[6])
    if parameters.type.shape == (8,):
        jumps.append(parameters[7] * jumps[2] ** 2)
    return pt.stack([*(parameters[i] for i in range(4)), *jumps])


def _of_jumps(intensity: Tensor, mean: Tensor, sd: Tensor) -> list[Tensor]:
    """The variance that they add, their direction and their size."""
    square = mean**2 + sd**2 + _LEAST_JUMP**2
    return [intensity * square, mean / pt.sqrt(square), pt.sqrt(square)]


@features_of.register(TwoFactorValues)
def _two_factors(op: object, parameters: Tensor, *_: Tensor) -> Tensor:
    if parameters.type.shape != (11,):
        return parameters
    jumps = _of_jumps(parameters[8], parameters[9], parameters[10])
    return pt.stack([*(parameters[i] for i in range(8)), *jumps])


@features_of.register(SvcjValues)
def _with_variance_jumps(op: object, parameters: Tensor, *_: Tensor) -> Tensor:
    kappa, level, sigma, rho, intensity, mean, sd, size, slope = (parameters[i] for i in range(9))
    tilt = slope * size
    square = (mean + tilt) ** 2 + sd**2 + tilt**2 + _LEAST_JUMP**2
    root = pt.sqrt(square)
    jumps = [intensity * square, (mean + tilt) / root, root, size / root, tilt / root]
    return pt.stack([kappa, level + intensity * size, sigma, rho, *jumps])


@features_of.register(AnyHestonValues)
def _any_affine(op: object, rows: Tensor, *_: Tensor) -> Tensor | None:
    return _affine(op, rows[0]) if rows.broadcastable[0] else None


@features_of.register(GaussianScheme)
def _log_linear(op: object, parameters: Tensor, *_: Tensor) -> Tensor:
    return parameters


@features_of.register(DiffusionValues)
def _any_law(op: object, order: Tensor, coefficients: Tensor, *_: Tensor) -> Tensor:
    """The drift, the log of the diffusion, the correlation and any jumps, at some variances."""
    rows = coefficients[:, (_PLACES * coefficients.shape[1]).astype("int64")]
    drift, cross, spread = (rows[i] for i in range(3))
    features = [drift, pt.log(spread), cross / pt.sqrt(spread)]
    if coefficients.type.shape[0] == 6:
        rate, mean, sd = rows[3], rows[4, :1], rows[5, :1]
        square = mean[0] ** 2 + sd[0] ** 2 + _LEAST_JUMP**2
        features += [rate * square, mean / pt.sqrt(square), pt.sqrt(square)[None]]
    return pt.concatenate(features)
