"""The simulation smoothers and the surrogate prices, as Ops."""

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from custom_ops.base import KernelOp, Shapes, Tensors, filled, is_disconnected
from custom_ops.kernels.paths.factor_smoother import (
    TAPE_BLOCKS,
    smooth_factors,
    smooth_factors_adjoint,
)
from custom_ops.kernels.paths.loglinear_returns import loglinear_returns
from custom_ops.kernels.paths.smoother import TAPE_ROWS, smooth, smooth_adjoint
from custom_ops.kernels.surrogate import exact_share, surrogate, surrogate_adjoint

# The simulation smoothers as Ops. See `kernels.paths.smoother` for the arguments.


class Smooth(KernelOp):
    """(g, diagonal, lower, laws, first, z, reference, shape) -> (v, log Jacobian, tape).

    With `inverse` it maps v to z, and has no derivatives.
    """

    __props__: tuple[str, ...] = ("inverse",)
    kernel = smooth
    input_types = (*[pt.dvector] * 3, pt.dmatrix, pt.dvector, pt.dvector, pt.dmatrix, pt.dvector)
    output_types = (pt.dvector, pt.TensorType("float64", (1,)), pt.dmatrix)

    def __init__(self, inverse: bool = False) -> None:
        self.inverse = inverse

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[5], (1,), (TAPE_ROWS, shapes[5][0])]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if self.inverse or not is_disconnected(cotangents[2]):
            return missing
        bars = filled(outputs[:2], cotangents[:2])
        known = self._adjoint()(*inputs[2:5], *inputs[6:], outputs[0], outputs[2], *bars)
        return [*known, *missing[6:]]

    def _adjoint(self) -> KernelOp:
        return _SmoothAdjoint()


class _SmoothAdjoint(KernelOp):
    kernel = smooth_adjoint
    input_types = (*[pt.dvector, pt.dmatrix] * 2, *[pt.dvector] * 2, pt.dmatrix, *[pt.dvector] * 2)
    output_types = (*[pt.dvector] * 3, pt.dmatrix, pt.dvector, pt.dvector)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[5], shapes[0], *shapes[:3], shapes[5]]


class SmoothFactors(Smooth):
    """The same for any number of factors. See `kernels.paths.factor_smoother`."""

    __props__ = ("inverse", "factors")
    kernel = smooth_factors

    def __init__(self, inverse: bool, factors: tuple[int, ...]) -> None:
        self.inverse, self.factors = inverse, factors

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        count = len(self.factors)
        return [shapes[5], (1,), (shapes[5][0] // count, TAPE_BLOCKS * (count + 1) ** 2)]

    def _adjoint(self) -> KernelOp:
        return _SmoothFactorsAdjoint(self.factors)


class _SmoothFactorsAdjoint(_SmoothAdjoint):
    __props__ = ("factors",)
    kernel = smooth_factors_adjoint

    def __init__(self, factors: tuple[int, ...]) -> None:
        self.factors = factors


# The log-linear model on returns alone, as one Op. See its kernel for the arguments.


class LogLinearReturns(KernelOp):
    """(z, p, rows, observed, dt) -> (log density, its gradients in z and p, v)."""

    __props__ = ("exact",)
    kernel = loglinear_returns
    input_types = (pt.dvector, pt.dvector, pt.dmatrix, pt.dmatrix, pt.dvector)
    output_types = (pt.TensorType("float64", (1,)), pt.dvector, pt.dvector, pt.dvector)

    def __init__(self, exact: bool) -> None:
        self.exact = exact

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [(1,), shapes[0], shapes[1], shapes[0]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if not all(map(is_disconnected, cotangents[1:])):
            return missing
        return [cotangents[0] * outputs[1], cotangents[0] * outputs[2], *missing[2:]]


# Polynomials in place of a pricer, as an Op. See `kernels.surrogate`.


class _OnTable(KernelOp):
    """Its last input is the table."""

    __props__ = ("number",)

    def __init__(self, number: int) -> None:
        self.number = number


class ExactShare(_OnTable):
    """(features, table) -> the exact values' share, as a vector of one."""

    kernel = exact_share
    input_types, output_types, borrowed = (pt.dvector,) * 2, (pt.dvector,), (1,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [(1,)]


class Surrogate(_OnTable):
    """(exact, v, features, table) -> (values, their slopes in v, exact less the polynomials).

    v is (factor, quote). `exact` may be empty while it has no share.
    """

    kernel = surrogate
    input_types = (pt.dvector, pt.dmatrix, pt.dvector, pt.dvector)
    output_types, borrowed = (pt.dvector, pt.dmatrix, pt.dvector), (3,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[1][1:], shapes[1], shapes[0]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if not all(map(is_disconnected, cotangents[1:])):
            return missing
        bar = cotangents[0]
        of_exact, of_features = _SurrogateAdjoint(self.number)(bar, outputs[2], *inputs[1:])
        return [of_exact, bar * outputs[1], of_features, missing[3]]


class _SurrogateAdjoint(_OnTable):
    kernel = surrogate_adjoint
    input_types = (pt.dvector, *Surrogate.input_types)
    output_types, borrowed = (pt.dvector,) * 2, (4,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[1], shapes[3]]
