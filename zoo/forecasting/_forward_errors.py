"""The error of a forward that comes from an earlier date's basis.

Each log forward is off by its `forward_sd` times one shock, which the date's expiries share. The
shock is Student-t with a variance of 1. It leaves the implied volatilities as they are.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from zoo import pricing
from zoo.analysis import even_ranks
from zoo.equations.observations import option_terms
from zoo.forecasting._particles import PROPOSAL_DF, find_peak, log_t
from zoo.inference import implied_vols

_SCALE = np.sqrt((PROPOSAL_DF - 2) / PROPOSAL_DF)
_COARSE = np.linspace(-4, 4, 17)  # in the shock's asinh, which draws its tails in
_FROM_THE_LAW = 0.25  # the share of proposals that do not look at the quotes


def has_forward_error(quotes: pd.DataFrame) -> bool:
    return "forward_sd" in quotes and bool(quotes["forward_sd"].any())


def spread_shocks(count: int) -> np.ndarray:
    """Shocks at evenly spaced ranks, in an order that is random but fixed."""
    return _SCALE * special.stdtrit(PROPOSAL_DF, even_ranks(count))


def after_shocks(quotes: pd.DataFrame, prices: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """Prices, with the quotes on their last axis, once their forwards have had these shocks."""
    forward, strike, maturity, discount = option_terms(quotes)
    vol, call = np.nan_to_num(implied_vols(quotes, prices)), (quotes["type"] == "call").to_numpy()
    moved = forward * np.exp(quotes["forward_sd"].to_numpy() * shocks[..., None])
    before, after = (
        pricing.black(x, strike, maturity, vol, discount, call) for x in (forward, moved)
    )
    return prices + (after - before)


def propose_shocks(
    likelihood: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For importance sampling: each draw's likeliest shock, one for each particle, and its weight.

    The `likelihood` and the weights are in logs. Arrays have the axes (draw, particle).
    """

    def prior(x: np.ndarray) -> np.ndarray:
        return log_t(np.sinh(x), np.zeros(1), _SCALE) + np.log(np.cosh(x))

    peak, width = find_peak(
        lambda x: likelihood(np.sinh(x)) + prior(x), _COARSE, np.ones((shape[0], 1))
    )
    t, is_blind = rng.standard_t(PROPOSAL_DF, shape), rng.random(shape) < _FROM_THE_LAW
    x = np.where(is_blind, np.arcsinh(_SCALE * t), peak + width * t)
    parts = prior(x) + np.log(_FROM_THE_LAW), log_t(x, peak, width) + np.log1p(-_FROM_THE_LAW)
    # Beyond this the law has no mass to speak of, and a forward could overflow.
    return np.sinh(peak), np.sinh(x.clip(-5, 5)), prior(x) - np.logaddexp(*parts)
