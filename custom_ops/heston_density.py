"""Heston's exact transition as Ops: the two factors of its density, and draws from each.

The sum of `VarianceLogp` and `ReturnLogp` is the log of equation 39 of Lamoureux and Paseka (2009).
A step that is invalid, or that cannot be computed within about 1e-6, gives NaN.
"""

import pytensor.tensor as pt
from pytensor.graph import Apply

from custom_ops.base import KernelOp, Shapes, StepLogp
from custom_ops.kernels.densities.return_density import return_logp
from custom_ops.kernels.densities.variance_density import variance_logp
from custom_ops.kernels.paths.heston_draws import draw_returns, draw_variances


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
