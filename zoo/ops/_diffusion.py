"""Prices under any one-factor law of the variance, on tensors."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs

from custom_ops import DiffusionValues
from zoo.backend import Tensor, interpreted, own_settings
from zoo.ops._arguments import Options, TensorLike, as_tensors, signed
from zoo.pricing import Mesh, checked_refinement, require_whole_jumps

type Coefficient = Callable[[Tensor], TensorLike]

_VARIANCES = (0.004, 0.25)
_MATURITIES = (1 / 365, 5.0)


@own_settings
def one_factor(
    forward: TensorLike,
    strike: TensorLike,
    maturity: TensorLike,
    v: TensorLike,
    drift: Coefficient,
    diffusion: Coefficient,
    rho: TensorLike,
    discount: TensorLike = 1.0,
    call: TensorLike = True,
    *,
    variances: tuple[float, float] = _VARIANCES,
    refinement: float = 1.0,
    jump_rate: Coefficient | None = None,
    jump_mean: TensorLike | None = None,
    jump_sd: TensorLike | None = None,
) -> Tensor:
    """`zoo.pricing.one_factor` on tensors. All the options of one call share one law.

    The mesh is fixed, so that prices are smooth in the parameters. It spans the maturities as they
    are now, or one day to five years if they are random. A price outside it is NaN.

    Parameters
    ----------
    drift, diffusion, jump_rate : callable
        Risk-neutral, from a vector of variances to a tensor. They may use any other tensors.
    variances : (float, float)
        The range of `v` in which the mesh is finest.
    refinement : float
        Over 1, the mesh is finer and wider, and slower.

    Examples
    --------
    >>> law = (lambda v: kappa * (theta - v)), (lambda v: sigma * v**gamma)  # doctest: +SKIP
    >>> price = zoo.ops.one_factor(100, [90, 110], 0.5, v, *law, rho)  # doctest: +SKIP
    """
    maturity, v, rho = as_tensors(maturity=maturity, v=v, rho=rho)
    if not 0 < variances[0] < variances[1] < np.inf:
        raise ValueError(
            f"variances must be a positive range such as {_VARIANCES}, not {variances}"
        )
    variances = float(variances[0]), float(variances[1])
    span = _span(maturity)
    mesh = Mesh(variances, span, checked_refinement(refinement, most=8))
    grid = pt.constant(mesh.grid)
    trend, size = (pt.as_tensor(function(grid)) for function in (drift, diffusion))
    if rho.ndim or any(x.type.shape not in ((), grid.type.shape) for x in (trend, size)):
        raise ValueError(
            "rho must be one number, and the drift and diffusion one number for each variance. "
            "For laws that differ by asset or date, call one_factor once for each."
        )
    sizes, jumps = {}, None
    require_whole_jumps(jump_rate, jump_mean, jump_sd)
    if jump_rate is not None:
        mean, sd = as_tensors(jump_mean=jump_mean, jump_sd=jump_sd)
        sizes = {"jump_mean": mean, "jump_sd": sd}
        jumps = pt.as_tensor(jump_rate(grid)), mean, sd
    options = Options((forward, strike, maturity, discount, call), [v], spare_maturity=span[0])
    quotes = options.k, options.maturity, *options.v, options.order
    value = DiffusionValues()(*quotes, pde_coefficients(grid, trend, size, rho, jumps), mesh.packed)
    price = options.prices(pt.maximum(value[0], 0.0), {"v": v, "rho": rho, **sizes})
    law = {"v": v, "drift": drift, "diffusion": diffusion, "rho": rho}
    if jumps:
        law |= {"jump_rate": jump_rate, **sizes}
    return signed(price, "one_factor", law, variances=variances, refinement=mesh.refinement)


def pde_coefficients(
    grid: Tensor,
    drift: Tensor,
    diffusion: Tensor,
    rho: Tensor,
    jumps: tuple[Tensor, Tensor, Tensor] | None = None,
) -> Tensor:
    """What `DiffusionValues` takes of a risk-neutral law on its grid.

    Any `jumps` are their rate, mean and standard deviation. A negative rate gives no prices.
    """
    rows = [drift, rho * pt.sqrt(grid) * diffusion, diffusion**2 / 2]
    if jumps:
        rate, mean, sd = jumps
        rows += [pt.switch(rate < 0, np.nan, rate), mean, sd]
    return pt.stack([x if x.ndim else x + pt.zeros_like(grid) for x in rows])


def _span(maturity: Tensor) -> tuple[float, float]:
    """The shortest and longest maturity, if they are numbers or data."""
    roots = graph_inputs([maturity])
    if not all(isinstance(x, Constant | pt.sharedvar.TensorSharedVariable) for x in roots):
        return _MATURITIES
    values = interpreted([], [maturity])()[0]
    values = values[values > 0]
    return (float(values.min()), float(values.max())) if values.size else _MATURITIES
