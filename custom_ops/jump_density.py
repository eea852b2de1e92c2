"""The density of a return with jumps, as a differentiable Op."""

import pytensor.tensor as pt

from custom_ops.base import StepLogp
from custom_ops.kernels.densities.jump_density import jump_logp


class JumpLogp(StepLogp):
    """(x, variance, rate, dt, [jump mean, jump sd]) -> (log density of each x, Jacobian)."""

    kernel = jump_logp
    input_types = (pt.dvector,) * 5
    parameter_count = 2
