"""The pricers as differentiable Ops."""

from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from custom_ops.base import KernelOp, PricerOp, Shapes, Tensors, is_disconnected
from custom_ops.kernels.affine.composite import composite_values, one_factor_panel, two_factor_panel
from custom_ops.kernels.affine.heston import heston_panel, values_and_slopes
from custom_ops.kernels.grouping import grouping
from custom_ops.kernels.papers.gamma_scheme import gamma_panel
from custom_ops.kernels.papers.gaussian_scheme import gaussian_panel
from custom_ops.kernels.pde.diffusion import diffusion_adjoint, diffusion_values
from custom_ops.kernels.pde.transform_pde import SLOT

# Option values under Heston's model and its extensions, as differentiable Ops.


TOLERANCE = 3e-9
"""Three errors of at most this size keep a price within 1e-8 of the forward."""


class HestonValues(PricerOp):
    """The parameters are kappa, kappa * theta, sigma and rho, and perhaps those of jumps.

    See `heston_values`.
    """

    __props__ = ("tolerance", "constant_rate")
    kernel = heston_panel

    def __init__(self, tolerance: float = TOLERANCE, constant_rate: bool = False) -> None:
        self.tolerance, self.constant_rate = tolerance, constant_rate


class SvcjValues(PricerOp):
    """The parameters are Heston's four and the five of the jumps. See `composite`."""

    __props__ = ("tolerance",)
    kernel = one_factor_panel

    def __init__(self, tolerance: float = TOLERANCE) -> None:
        self.tolerance = tolerance


class TwoFactorValues(PricerOp):
    """v is (quote, factor). The parameters are each factor's four, and perhaps three of jumps."""

    __props__ = ("tolerance",)
    kernel = two_factor_panel
    input_types = (pt.dvector, pt.dvector, pt.dmatrix, pt.dvector, pt.lvector)
    variances = 2

    def __init__(self, tolerance: float = TOLERANCE) -> None:
        self.tolerance = tolerance


class AnyHestonValues(KernelOp):
    """Like `HestonValues`, but with one row of parameters or a row for each quote.

    It is differentiable in k and the maturity too. The first takes a second pass, with `in_k`.
    """

    __props__ = ("tolerance", "constant_rate", "in_k")
    kernel = values_and_slopes
    input_types = (pt.dvector, pt.dvector, pt.dvector, pt.dmatrix, pt.lvector)
    output_types = (pt.dvector, pt.dmatrix)

    def __init__(self, constant_rate: bool = False, in_k: bool = False) -> None:
        self.tolerance, self.constant_rate, self.in_k = TOLERANCE, constant_rate, in_k

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], (1 if self.in_k else 2 + shapes[3][1], shapes[0][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True]] * 4 + [[False, False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if self.in_k or not is_disconnected(cotangents[1]):
            missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs[:4])]
            return [*missing, disconnected_type()]
        in_k = AnyHestonValues(self.constant_rate, in_k=True)(*inputs)[1][0]
        weighted = outputs[1] * cotangents[0]
        by_quote = weighted[2:].T
        of_law = by_quote.sum(axis=0, keepdims=True) if inputs[3].broadcastable[0] else by_quote
        return [in_k * cotangents[0], weighted[0], weighted[1], of_law, disconnected_type()]


class CompositeValues(KernelOp):
    """(k, maturity, v, laws, order) -> (values, slopes), as in `composite_values`."""

    __props__ = ("tolerance", "with_slopes")
    kernel = composite_values
    input_types = (pt.dvector, pt.dvector, pt.dmatrix, pt.dmatrix, pt.lvector)
    output_types = (pt.dvector, pt.dmatrix)

    def __init__(self, tolerance: float = TOLERANCE) -> None:
        self.tolerance, self.with_slopes = tolerance, True

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], (2 + shapes[2][1] + shapes[3][1], shapes[0][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True]] * 4 + [[False, False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if not is_disconnected(cotangents[1]):
            missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs[:4])]
            return [*missing, disconnected_type()]
        weighted, laws = outputs[1] * cotangents[0], inputs[3]
        first_parameter = 1 + inputs[2].shape[1]
        of_v, by_quote = weighted[1:first_parameter].T, weighted[first_parameter:-1].T
        of_laws = by_quote.sum(axis=0, keepdims=True) if laws.broadcastable[0] else by_quote
        return [weighted[0], weighted[-1], of_v, of_laws, disconnected_type()]


# Option values under any one-factor law as a differentiable Op. See `kernels.pde.diffusion`.


_STEP = 1e-5
_INPUTS = (pt.dvector, pt.dvector, pt.dvector, pt.lvector, pt.dmatrix, pt.dvector)


class _Averaging(KernelOp):
    __props__ = ("average",)

    def __init__(self, average: bool = False) -> None:
        self.average = average


class DiffusionValues(_Averaging):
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

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i != 3] * 3 for i in range(6)]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        bars = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        bars[3] = disconnected_type()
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


# Yoon's second approximation scheme as a differentiable Op.


class GammaScheme(PricerOp):
    """The seven parameters are those of `HestonValues` with jumps."""

    __props__ = ("constant_rate",)
    kernel = gamma_panel

    def __init__(self, constant_rate: bool = False) -> None:
        self.constant_rate = constant_rate


# The Gaussian scheme for log-linear volatility as a differentiable Op.


class GaussianScheme(PricerOp):
    """The parameters are intercept, kappa, sigma and rho. See `gaussian_values`."""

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
