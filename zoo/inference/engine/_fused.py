"""A quicker form of one density: a log-linear variance, on normal returns alone.

Without options to price, the graph's loops over the dates are all of the work.
"""

import pymc as pm
import pytensor.tensor as pt

from custom_ops import LogLinearReturns
from zoo.backend import Tensor
from zoo.blocks import is_as_built
from zoo.equations.factors import EQUITY_PREMIUM
from zoo.equations.steps import LogEuler, OrnsteinUhlenbeck, Returns
from zoo.geometry import Smoother


def fused(model: pm.Model) -> tuple[Tensor, Tensor] | None:
    """The joint term of `v` and `returns`, and v, in the value variables. None for other models."""
    smoother = model.rvs_to_transforms.get(model["v"]) if is_as_built(model) else None
    if not isinstance(smoother, Smoother) or smoother.witnesses:
        return None
    transition, dt, p = smoother.transition, smoother.dt, smoother.p
    if not isinstance(transition, LogEuler) or type(transition.return_law) is not Returns:
        return None
    if transition.law.has(EQUITY_PREMIUM, p):
        return None
    level, sigma = transition.law.log_motion(0.0, p)
    speed, start = transition.law.speed(0.04, p), transition.law.start(p)
    (parameters,) = model.replace_rvs_by_values(
        [pt.stack([p.mu, level, speed, sigma, p.rho, *start])]
    )
    observed = pt.stack([model["log_return"], pt.ones_like(model["log_return"])])
    if "return_step" in model:
        observed = pt.zeros((2, dt.shape[0]))[:, model["return_step"]].set(observed)
    z, rows = model.rvs_to_values[model["v"]], smoother.arrays()[0]
    density = LogLinearReturns(exact=isinstance(transition, OrnsteinUhlenbeck))
    logp, _, _, v = density(z, parameters, rows, observed, dt)
    return logp[0], v
