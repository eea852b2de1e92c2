"""How leverage moves an option's price (Yoon, 2008, section 2.2)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zoo import pricing


def leverage_effects(
    log_moneyness: ArrayLike,
    maturity: ArrayLike,
    v: float,
    kappa: float,
    theta: float,
    sigma: float,
    rho: float,
    *,
    paths: int = 10_000,
    random_seed: int | None = None,
) -> pd.DataFrame:
    """Split the derivative of a Heston call in `rho` into its two effects, by `zoo.pricing.gbs`.

    Leverage makes the adjusted stock price random, and takes the share ``rho^2`` out of the
    variance in Black's formula. At the money the two nearly cancel.

    Parameters
    ----------
    log_moneyness, maturity : array_like
        Logs of the forward over the strike, and years to expiry. Every pair is priced.
    v, kappa, theta, sigma, rho : float
        Risk-neutral, annual and decimal, with ``2 kappa theta >= sigma^2``.
    paths, random_seed
        For the simulation.

    Returns
    -------
    DataFrame
        By `maturity` and `log_moneyness`, per unit of discounted forward: `stock_effect`,
        `volatility_effect`, the standard error of each, and their `total`.

    Examples
    --------
    >>> law = dict(v=0.04, kappa=5, theta=0.04, sigma=0.5, rho=-0.6)
    >>> zoo.analysis.leverage_effects([-0.1, 0, 0.1], 0.25, **law)  # doctest: +SKIP
    """
    axes = {"maturity": np.ravel(maturity), "log_moneyness": np.ravel(log_moneyness)}
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    tau, x = index.to_frame().to_numpy(float).T
    law = v, kappa, theta, sigma, rho
    found = pricing.gbs(1.0, np.exp(-x), tau, *law, paths=paths, random_seed=random_seed)
    table = pd.DataFrame(index=index)
    for name in ("stock_effect", "volatility_effect"):
        table[name] = getattr(found.greeks, name)
        table[f"{name}_se"] = getattr(found.greeks_se, name)
    return table.assign(total=table["stock_effect"] + table["volatility_effect"])
