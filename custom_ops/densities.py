"""The densities of steps and of pricing errors, and their draws, as Ops."""

import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply

from custom_ops.base import KernelOp, Shapes, StepLogp, Tensors, filled, is_disconnected
from custom_ops.kernels.densities.bridge import variance_logp
from custom_ops.kernels.densities.jump_density import jump_logp
from custom_ops.kernels.densities.normal_mass import log_normal_mass
from custom_ops.kernels.densities.return_density import return_logp
from custom_ops.kernels.paths.heston_draws import draw_returns, draw_variances
from custom_ops.kernels.paths.matched_step import matched_shocks, matched_variances
from custom_ops.kernels.paths.panel import accumulate, decorrelate, decorrelate_adjoint
from custom_ops.kernels.surface import LOGP, follow_all, follow_all_adjoint

# Heston's exact transition as Ops: the two factors of its density, and draws from each.
#
# The sum of `VarianceLogp` and `ReturnLogp` is the log of equation 39 of Lamoureux and Paseka
# (2009). A step that is invalid, or that cannot be computed within about 1e-6, gives NaN.


class VarianceLogp(StepLogp):
    """(v_next, v, dt, [kappa, theta, sigma]) -> (log density of each v_next, Jacobian)."""

    kernel = variance_logp
    input_types = (pt.dvector,) * 4
    parameter_count = 3


class ReturnLogp(StepLogp):
    """(log_return, v_next, v, dt, [mu, kappa, theta, sigma, rho]) -> (log density, Jacobian).

    The density is that of each return given the variance at both ends of its step.
    """

    kernel = return_logp
    input_types = (pt.dvector,) * 5
    parameter_count = 5


class AnyVarianceLogp(VarianceLogp):
    """`VarianceLogp` with parameters for each step."""

    each_step = True


class AnyReturnLogp(ReturnLogp):
    """`ReturnLogp` with parameters for each step."""

    each_step = True


class _Draw(KernelOp):
    """(seed, ..., dt, parameters) -> a draw for each step. The seed is a vector of one int64."""

    output_types = (pt.dvector,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[-2]]


class DrawVariances(_Draw):
    """(seed, [first], dt, [kappa, theta, sigma]) -> the variances after the first."""

    kernel = draw_variances
    input_types = (pt.lvector, *(pt.dvector,) * 3)


class DrawReturns(_Draw):
    """(seed, v_next, v, dt, [mu, kappa, theta, sigma, rho]) -> log returns given both variances.

    They are independent of what `DrawVariances` draws from the same seed.
    """

    kernel = draw_returns
    input_types = (pt.lvector, *(pt.dvector,) * 4)


# The densities that sum jumps out, as differentiable Ops.


class JumpLogp(StepLogp):
    """(x, variance, rate, dt, [jump mean, jump sd]) -> (log density of each x, Jacobian)."""

    kernel = jump_logp
    input_types = (pt.dvector,) * 5
    parameter_count = 2


class LogNormalMass(KernelOp):
    """(low, high) -> (log of a standard normal's probability between them, its two slopes)."""

    kernel = log_normal_mass
    input_types = (pt.dvector, pt.dvector)
    output_types = (pt.dvector, pt.dmatrix)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], (2, shapes[0][0])]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if not is_disconnected(cotangents[1]):
            return self.no_derivatives(inputs)
        return [outputs[1][i] * cotangents[0] for i in range(2)]


# The step of `kernels.paths.matched_step` as Ops.


class MatchedShocks(KernelOp):
    """(next variance, mean, variance, table) -> (shock, log of its slope, their Jacobian)."""

    kernel = matched_shocks
    input_types = (pt.dvector, pt.dvector, pt.dvector, pt.dmatrix)
    output_types = (pt.dvector, pt.dvector, pt.dmatrix)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], shapes[0], (6, shapes[0][0])]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        missing = self.no_derivatives(inputs)
        if not is_disconnected(cotangents[2]):
            return missing
        (of_shock, of_slope), jacobian = filled(outputs[:2], cotangents[:2]), outputs[2]
        return [
            *(of_shock * jacobian[i] + of_slope * jacobian[3 + i] for i in range(3)),
            missing[3],
        ]


class MatchedVariances(KernelOp):
    """(shock, mean, variance, table) -> next variance. It has no derivatives."""

    kernel = matched_variances
    input_types = (pt.dvector, pt.dvector, pt.dvector, pt.dmatrix)
    output_types = (pt.dvector,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        return self.no_derivatives(inputs)


# Ops for correlated errors in a panel. See `kernels.paths.panel` and `kernels.surface`.


class Decorrelate(KernelOp):
    """(errors, correlation, layout) -> (shocks, log standard deviations).

    With `inverse` it maps shocks to errors, and has no derivatives.
    """

    __props__ = ("inverse",)
    kernel = decorrelate
    input_types = (pt.dvector, pt.dmatrix, pt.lmatrix)
    output_types = (pt.dvector, pt.dvector)

    def __init__(self, inverse: bool = False) -> None:
        self.inverse = inverse

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], shapes[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [True, True], [False, False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if self.inverse:
            return self.no_derivatives(inputs)
        bars = _DecorrelateAdjoint()(outputs[0], *inputs[1:], *filled(outputs, cotangents))
        return [*bars, disconnected_type()]


class _DecorrelateAdjoint(KernelOp):
    kernel = decorrelate_adjoint
    input_types = (pt.dvector, pt.dmatrix, pt.lmatrix, pt.dvector, pt.dvector)
    output_types = (pt.dvector, pt.dmatrix)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return shapes[:2]


class Accumulate(KernelOp):
    """(innovations, carry, previous) -> autoregressive series. It serves simulation only."""

    kernel = accumulate
    input_types = (pt.dvector, pt.dvector, pt.lvector)
    output_types = (pt.dvector,)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return shapes[:1]


class SurfaceShocks(KernelOp):
    """(errors, parameters, *tables) -> (shocks, what is found of each date).

    Only the dates' log densities have derivatives. With `inverse` it maps shocks to errors.
    """

    __props__ = ("inverse",)
    kernel = follow_all
    input_types = (pt.dvector, pt.dvector, pt.dmatrix, pt.dmatrix, pt.dvector)
    output_types, borrowed = (pt.dvector, pt.dmatrix), (2, 3, 4)

    def __init__(self, inverse: bool = False) -> None:
        self.inverse = inverse

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], (3, shapes[3][0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 2] * 2 + [[False] * 2] * 3

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        constant = [disconnected_type() for _ in range(3)]
        if self.inverse or not is_disconnected(cotangents[0]):
            return [*self.no_derivatives(inputs[:2]), *constant]
        return [*_SurfaceAdjoint()(*outputs, *inputs[1:], cotangents[1][LOGP]), *constant]


class _SurfaceAdjoint(KernelOp):
    kernel = follow_all_adjoint
    input_types = (pt.dvector, pt.dmatrix, *SurfaceShocks.input_types[1:], pt.dvector)
    output_types, borrowed = (pt.dvector, pt.dvector), (0, 1, 3, 4, 5)

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return [shapes[0], shapes[2]]
