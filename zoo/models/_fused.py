"""A quicker form of one model's density: the log-linear one, on normal returns alone.

Without options to price, the graph's loops over the dates are all of the work.
"""

import pymc as pm
import pytensor.tensor as pt

from custom_ops.loglinear_returns import LogLinearReturns
from zoo.models._assemble import is_as_built, specification_of
from zoo.models._evaluate import Tensor
from zoo.models._loglinear import LogLinear


def fused(model: pm.Model) -> tuple[Tensor, Tensor] | None:
    """The joint term of `v` and `returns`, and v, in the value variables. None for other models."""
    spec = specification_of(model)
    if not (spec and type(spec.law) is LogLinear and is_as_built(model)):
        return None
    if len(model.observed_RVs) > 1 or "return_df" in spec.priors:
        return None
    path = model["v"].owner
    dt, p = path.op.guide.unpack(path.inputs)
    level, sigma = spec.law.log_motion(0.0, p)
    parameters = pt.stack([p.mu, level, p.kappa, sigma, p.rho, *spec.law.start(p)])
    observed = pt.stack([model["log_return"], pt.ones_like(model["log_return"])])
    if "return_step" in model:
        observed = pt.zeros((2, dt.shape[0]))[:, model["return_step"]].set(observed)
    z, rows = model.rvs_to_values[model["v"]], path.op.guide.arrays()[0]
    (parameters,) = model.replace_rvs_by_values([parameters])
    density = LogLinearReturns(exact=spec.transition != "euler")
    logp, _, _, v = density(z, parameters, rows, observed, dt)
    return logp[0], v
