"""Prices under any one-factor law of the variance."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from zoo.pricing._arguments import (
    Floats,
    Options,
    as_array,
    checked,
    checked_model,
    groups,
    require_logs,
    require_whole_jumps,
)
from zoo.pricing._black import implied_vol, vega

# The grids on which `custom_ops.kernels.pde` solves a law's PDE.


@dataclass(frozen=True)
class Mesh:
    """Grids for spot variances and maturities in given ranges.

    They depend on no parameter, so that prices are smooth functions of the parameters. Each step
    up in `refinement` makes them finer and wider.
    """

    variances: tuple[float, float]
    maturities: tuple[float, float]
    refinement: float = 1.0

    @property
    def shift(self) -> float:
        """The grid is even in v under about this variance, and even in log v over it."""
        return self.variances[0] / (8 * self.refinement**3)

    @property
    def grid(self) -> Floats:
        """From next to zero, through the usual variances, and on in growing steps."""
        step = 0.2 / self.refinement
        core = math.log(4 * self.variances[1] / self.shift)
        x = [1e-9]
        while x[-1] < core + 4 + 2 * self.refinement:
            x.append(x[-1] + step * math.hypot(1, max(x[-1] - core, 0) * 0.8))
        return self.shift * np.expm1(x)

    @property
    def times(self) -> Floats:
        """Zero, then a geometric series that spans the maturities with room to interpolate."""
        step = 0.25 / self.refinement
        low, high = np.log(self.maturities)
        return np.r_[
            0,
            np.exp(low + step * np.arange(-3 * self.refinement, max((high - low) / step + 1.5, 4))),
        ]

    @property
    def packed(self) -> Floats:
        """The shift, the Fourier nodes' spacing and blocks, the grid's length, grid and times."""
        from custom_ops.kernels.vector import WIDTH

        # Far from the money the error is about 1e-4 of the forward at 0.2, and 1e-9 at 0.05.
        spacing = max(0.2 / (self.refinement * max(self.refinement, 1)), 0.04)
        reach = 16 * self.refinement**2 / math.sqrt(self.variances[0] * self.maturities[0])
        blocks = math.ceil(math.asinh(2 * reach) / spacing / WIDTH)
        return np.r_[self.shift, spacing, blocks, len(self.grid), self.grid, self.times]


def checked_refinement(refinement: float, most: float = 4) -> float:
    if not (isinstance(refinement, Real) and 0.5 <= refinement <= most):
        raise ValueError(f"refinement must lie between 0.5 and {most}, not {refinement!r}")
    return float(refinement)


# Prices under any one-factor law of the variance.


type Function = Callable[[Floats], ArrayLike]

_VOL_TOLERANCE = 1e-4  # between two meshes; the finer one, which is returned, is better still


class _Law(NamedTuple):
    drift: Function
    diffusion: Function
    rho: float
    jump_rate: Function | None = None
    jump_mean: float = 0.0
    jump_sd: float = 0.0

    def coefficients(self, grid: Floats) -> Floats:
        """What the kernel takes."""
        size = as_array("The diffusion", self.diffusion(grid))
        rows = [
            as_array("The drift", self.drift(grid)),
            self.rho * np.sqrt(grid) * size,
            size**2 / 2,
        ]
        if self.jump_rate is not None:
            rate = np.broadcast_to(as_array("jump_rate", self.jump_rate(grid)), grid.shape)
            if (rate < 0).any():
                raise ValueError(f"jump_rate is negative at v = {grid[rate < 0][0]:.3g}")
            rows += [rate, self.jump_mean, self.jump_sd]
        table = np.array([np.broadcast_to(row, grid.shape) for row in rows], dtype=float)
        if not (is_finite := np.isfinite(table).all(axis=0)).all():
            raise ValueError(f"The law is not finite at v = {grid[~is_finite][0]:.3g}")
        return table


def one_factor(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    v: ArrayLike,
    drift: Function,
    diffusion: Function,
    rho: float,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
    *,
    jump_rate: Function | None = None,
    jump_mean: float | None = None,
    jump_sd: float | None = None,
) -> Floats:
    """The price of a European option when ``dv = drift(v) dt + diffusion(v) dW``.

    It solves the characteristic function's PDE on finer and finer meshes, until two agree within
    0.01 volatility points. All options share the solves, so pass them together.

    Parameters
    ----------
    forward, strike, maturity, v, discount, call : array_like
        As for `heston`; they broadcast.
    drift, diffusion : callable
        Risk-neutral, annual, and from an array of variances to an array.
    rho : float
        The correlation of W with the price.
    jump_rate, jump_mean, jump_sd : optional
        Normal jumps in the log price, ``jump_rate(v)`` times a year. They are risk-neutral too.

    Warns
    -----
    RuntimeWarning
        If some prices did not reach that accuracy, as happens far from the money.

    Examples
    --------
    >>> drift, diffusion = lambda v: 3 * (0.04 - v), lambda v: 2.5 * v
    >>> one_factor(100, [90, 100, 110], 0.25, 0.04, drift, diffusion, -0.5).round(2)
    array([10.91,  3.78,  0.63])
    """
    if as_array("rho", rho).ndim:
        raise ValueError("rho must be one number")
    require_whole_jumps(jump_rate, jump_mean, jump_sd)
    numbers = checked(rho=rho, jump_mean=jump_mean or 0.0, jump_sd=jump_sd or 0.0)
    options = Options((forward, strike, maturity, discount, call), checked(v=v), numbers)
    return _price(options, lambda rho, mean, sd: _Law(drift, diffusion, rho, jump_rate, mean, sd))


def loglinear(
    forward: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    v: ArrayLike,
    kappa: ArrayLike,
    theta: ArrayLike,
    sigma: ArrayLike,
    rho: ArrayLike,
    discount: ArrayLike = 1.0,
    call: ArrayLike = True,
) -> Floats:
    """The price when ``d log v = kappa (log theta - log v) dt + sigma dW``, by `one_factor`.

    The parameters are risk-neutral and annual, and all arguments broadcast.

    Examples
    --------
    >>> loglinear(100, [90, 100, 110], 0.25, 0.04, 5.0, 0.04, 3.0, -0.7).round(2)
    array([11.37,  4.3 ,  0.76])
    """
    v, *parameters = checked_model(v, kappa, theta, sigma, rho)
    require_logs(v, parameters[1])
    return _price(Options((forward, strike, maturity, discount, call), [v], parameters), _loglinear)


def _loglinear(kappa: float, theta: float, sigma: float, rho: float) -> _Law:
    return _Law(lambda v: v * (kappa * np.log(theta / v) + sigma**2 / 2), lambda v: sigma * v, rho)


def _price(options: Options, law_of: Callable[..., _Law]) -> Floats:
    """With one solve for each distinct row of parameters, from which `law_of` makes a law."""
    values, errors = np.empty((2, len(options.k)))
    for row, i in groups(options.rows):
        quotes = options.k[i], options.maturity[i], options.v[i, 0]
        values[i], errors[i] = _values(*quotes, law_of(*row))
    if count := int((errors >= _VOL_TOLERANCE).sum()):
        warnings.warn(
            f"{count} of {options.forward.size} prices may be off by more than 0.01 volatility "
            "points. They are too far from the money, or the law is too extreme, for the finest "
            "mesh.",
            RuntimeWarning,
            stacklevel=3,
        )
    return options.prices(values)


def _values(k: Floats, maturity: Floats, v: Floats, law: _Law) -> tuple[Floats, Floats]:
    """Out-of-the-money values per unit of forward, and their errors in implied volatility."""
    from custom_ops.kernels.pde import diffusion_values

    order, strike = np.lexsort((v, maturity)), np.exp(k)
    variances = float(np.clip(v.min(), 1e-6, 0.02)), max(v.max(), 0.04)
    previous = np.full(len(k), np.nan)
    for refinement in (1, 1.5, 2.25, 3.375):
        mesh = Mesh(variances, (maturity.min(), maturity.max()), refinement)
        coefficients = law.coefficients(mesh.grid)
        raw = diffusion_values(k, maturity, v, order, coefficients, mesh.packed, False)[0]
        value = np.clip(raw, 0, np.minimum(1, strike))
        vol = implied_vol(value, 1, strike, maturity, call=k >= 0)
        with np.errstate(all="ignore"):
            change = np.abs(raw - previous) / vega(1, strike, maturity, vol)
        error, previous = np.where(np.isnan(change), np.inf, change), raw
        if error.max() < _VOL_TOLERANCE:
            break
    return value, error
