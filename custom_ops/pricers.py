"""The pricers as differentiable Ops."""

from math import prod
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from custom_ops.base import KernelOp, PricerOp, Shapes, Tensors, is_disconnected
from custom_ops.kernels.affine.square_root import affine_panel, affine_slopes, constant_rate_slopes
from custom_ops.kernels.grouping import grouping
from custom_ops.kernels.papers.gamma_scheme import gamma_panel
from custom_ops.kernels.papers.gaussian_scheme import gaussian_panel
from custom_ops.kernels.pde import SLOT, diffusion_adjoint, diffusion_values

# The affine models. They share one kernel, and `kernels.affine.square_root` gives the order of its
# parameters. A study's folder knows a model by its Ops' names and `__props__`, so each keeps both.


TOLERANCE = 3e-9
"""Three errors of at most this size keep a price within 1e-8 of the forward."""


class _Affine(PricerOp):
    __props__: tuple[str, ...] = ("tolerance",)
    kernel = affine_panel

    def __init__(self, tolerance: float = TOLERANCE) -> None:
        self.tolerance = tolerance


class HestonValues(_Affine):
    """The parameters are kappa, kappa * theta, sigma and rho, and perhaps those of price jumps."""

    __props__ = ("tolerance", "constant_rate")

    def __init__(self, tolerance: float = TOLERANCE, constant_rate: bool = False) -> None:
        self.tolerance, self.constant_rate = tolerance, constant_rate


class SvcjValues(_Affine):
    """The parameters are Heston's four and the five of co-jumps."""


class TwoFactorValues(_Affine):
    """v is (quote, factor). The parameters are each factor's four, and perhaps three of jumps."""

    input_types = (pt.dvector, pt.dvector, pt.dmatrix, pt.dvector, pt.lvector)
    variances = 2


class _AnyAffine(PricerOp):
    """With one row of parameters or a row for each quote, and differentiable in every real input.

    The second output has the rows of `affine_slopes`.
    """

    tolerance, constant_rate, in_k = TOLERANCE, True, True

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], (1 + prod(shapes[2][1:]) + shapes[3][1] + int(self.in_k), shapes[0][0])]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if not is_disconnected(cotangents[1]):
            return self.no_derivatives(inputs)
        (v, rows), weighted = inputs[2:4], outputs[1] * cotangents[0]
        first = 1 + (1 if v.ndim == 1 else v.shape[1])
        of_v = weighted[1] if v.ndim == 1 else weighted[1:first].T
        by_quote = weighted[first : -1 if self.in_k else None].T
        of_rows = by_quote.sum(axis=0, keepdims=True) if rows.broadcastable[0] else by_quote
        with_k = outputs if self.in_k else AnyHestonValues(self.constant_rate, in_k=True)(*inputs)
        return [with_k[1][-1] * cotangents[0], weighted[0], of_v, of_rows, disconnected_type()]


class AnyHestonValues(_AnyAffine):
    """For one factor. Few models need the derivative in k, so a second Op with `in_k` gives it."""

    __props__ = ("tolerance", "constant_rate", "in_k")
    kernel = affine_slopes
    input_types = (pt.dvector, pt.dvector, pt.dvector, pt.dmatrix, pt.lvector)

    def __init__(self, constant_rate: bool = False, in_k: bool = False) -> None:
        self.constant_rate, self.in_k = constant_rate, in_k


class CompositeValues(_AnyAffine):
    """v is (quote, factor), and any jumps come at a constant rate."""

    __props__ = ("tolerance", "with_slopes")
    kernel = constant_rate_slopes
    input_types = (pt.dvector, pt.dvector, pt.dmatrix, pt.dmatrix, pt.lvector)
    with_slopes = True
    """The kernel's `in_k`."""


# Option values under any one-factor law as a differentiable Op. See `kernels.pde`.


_STEP = 1e-5
_INPUTS = (pt.dvector, pt.dvector, pt.dvector, pt.lvector, pt.dmatrix, pt.dvector)


class _Averaging(KernelOp):
    __props__ = ("average",)

    def __init__(self, average: bool = False) -> None:
        self.average = average


class DiffusionValues(_Averaging, PricerOp):
    """(k, maturity, v, order, coefficients, mesh) -> (values, their slopes in v, table).

    A Jacobian in the coefficients would be large, so a paired Op runs the PDE's adjoint instead.
    The derivatives in k and the maturity, which few models need, are central differences.
    """

    kernel = diffusion_values
    input_types = _INPUTS
    output_types = (pt.dvector, pt.dvector, pt.dtensor4)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        size = shapes[4][1]
        blocks = 1 if self.average else node.inputs[5][2].astype("int64")
        return [shapes[0], shapes[0], (blocks, shapes[5][0] - 4 - size, size, SLOT)]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        bars = self.no_derivatives(inputs)
        if all(map(is_disconnected, cotangents[1:])):
            bars[:2] = [cotangents[0] * slope for slope in self._differences(*inputs)]
            bars[2] = cotangents[0] * outputs[1]
            bars[4] = _DiffusionAdjoint(self.average)(*inputs, outputs[2], cotangents[0])
        return bars

    def _differences(self, k: TensorVariable, maturity: TensorVariable, *others: Any) -> Tensors:
        def smooth(k: TensorVariable, maturity: TensorVariable) -> TensorVariable:
            """The value less its kink at the money."""
            value = self(k, maturity, *others)[0]
            return value if self.average else value - pt.exp(pt.minimum(k, 0))

        in_k = (smooth(k + _STEP, maturity) - smooth(k - _STEP, maturity)) / (2 * _STEP)
        longer, shorter = (smooth(k, maturity * (1 + x)) for x in (_STEP, -_STEP))
        of_kink = 0.0 if self.average else pt.exp(k) * (k < 0)
        return [in_k + of_kink, (longer - shorter) / (2 * _STEP * maturity)]


class _DiffusionAdjoint(_Averaging):
    kernel = diffusion_adjoint
    input_types = (*_INPUTS, pt.dtensor4, pt.dvector)
    output_types = (pt.dmatrix,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[4]]


def grid_of(mesh: TensorVariable) -> TensorVariable:
    """The variances at which a mesh needs the coefficients."""
    return mesh[4:][: mesh[3].astype("int64")]


# The papers' approximations.


class GammaScheme(PricerOp):
    """Yoon's second scheme. The seven parameters are those of `HestonValues` with jumps."""

    __props__ = ("constant_rate",)
    kernel = gamma_panel

    def __init__(self, constant_rate: bool = False) -> None:
        self.constant_rate = constant_rate


class GaussianScheme(PricerOp):
    """For log-linear volatility, with an intercept, kappa, sigma and rho. See `gaussian_values`."""

    __props__ = ("interpolated",)
    kernel = gaussian_panel

    def __init__(self, interpolated: bool) -> None:
        self.interpolated = bool(interpolated)


# The pricers' `order`, for quotes that are known only at run time.


class Grouping(KernelOp):
    """(key, v) -> the permutation that sorts by the key, and then by v."""

    kernel = grouping
    input_types = (pt.dvector, pt.dvector)
    output_types = (pt.lvector,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return shapes[:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        return [disconnected_type(), disconnected_type()]
