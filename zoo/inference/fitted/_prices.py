"""A fitted model's prices for any table of options."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from zoo import pricing
from zoo.backend import Tensor, batched, interpreted, own_settings
from zoo.equations import Values
from zoo.equations.factors import Law
from zoo.equations.observations import (
    PRICE_FLOOR,
    centre_of_quotes,
    option_terms,
    price_graph,
    vol_with_vega_errors,
)
from zoo.inference._record import Fit, one_by_one


def draw_function(
    fit: Fit, graph: Callable[..., list[Tensor]], *extra: Tensor
) -> Callable[..., list[np.ndarray]]:
    """``graph(v, p, *extra)`` as a NumPy function of one of the fit's draws and the extras."""
    inputs, p = _symbols(fit)
    function = interpreted([*inputs.values(), *extra], graph(inputs["v"], p, *extra))
    return lambda draw, *values: function(*(draw[name] for name in inputs), *values)


def draws_function(
    fit: Fit, graph: Callable[..., list[Tensor]], *extra: Tensor
) -> Callable[..., list[np.ndarray]]:
    """`draw_function` for many draws at once, along a first axis. They share the extras."""
    inputs, p = _symbols(fit)
    function = batched(list(inputs.values()), graph(inputs["v"], p, *extra), extra)
    return lambda draws, *values: function(*(draws[name] for name in inputs), *values)


def _symbols(fit: Fit) -> tuple[dict[str, Tensor], Values]:
    """A tensor for each part of a draw, and those of them that are parameters."""
    inputs = {
        name: pt.tensor(name, shape=(None,) * (x.ndim - 1)) for name, x in fit.draws(1).items()
    }
    return inputs, Values(**{name: x for name, x in inputs.items() if name != "v"})


def price_function(
    fit: Fit,
    options: pd.DataFrame,
    date: np.ndarray,
    law: Law | None = None,
    movable: bool = False,
    as_quoted: bool = True,
) -> Callable[..., np.ndarray]:
    """From a draw to where the model centres each option's quote, at the variance ``v[date]``.

    `law` stands in for the fit's own. If `movable`, the function also takes a change in the log of
    the forwards. Unless `as_quoted`, it is the law's price, without any regression of the quotes.
    """
    used = law or fit.law
    if missing := [x.name for x in used.parameters if x.name not in fit.names]:
        raise ValueError(f"A fit to returns alone cannot price options: it lacks {missing[0]}.")
    price = price_graph(used, fit.data, options, date)

    def graph(v: Tensor, p: Values, *move: Tensor) -> list[Tensor]:
        found = price(v, p, *move)
        return [centre_of_quotes(fit.errors, found, p) if as_quoted else found]

    function = draw_function(fit, graph, *[pt.dscalar()] * movable)
    return lambda *arguments: function(*arguments)[0]


@own_settings
def model_prices(
    fit: Fit, options: pd.DataFrame, draws: Mapping[str, np.ndarray], law: Law | None = None
) -> np.ndarray:
    """`price_function` for options on the fit's dates, as (draw, option)."""
    return np.array(list(_each_draw_s_prices(fit, options, draws, law)))


@own_settings
def mean_prices(fit: Fit, options: pd.DataFrame, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """The mean of `model_prices` over the draws, without holding them all."""
    total, count = np.zeros(len(options)), 0
    for prices in _each_draw_s_prices(fit, options, draws):
        total += prices
        count += 1
    return total / count


def _each_draw_s_prices(
    fit: Fit, options: pd.DataFrame, draws: Mapping[str, np.ndarray], law: Law | None = None
) -> Iterator[np.ndarray]:
    price = price_function(fit, options, fit.data.prices.index.get_indexer(options["date"]), law)
    return map(price, one_by_one(draws))


def implied_vols(options: pd.DataFrame, prices: np.ndarray) -> np.ndarray:
    """Black's volatilities of the prices, with 0 for one under the intrinsic value."""
    forward, strike, maturity, discount = option_terms(options)
    call = options["type"] == "call"
    prices = np.maximum(prices, pricing.black(forward, strike, 0, 0, discount, call))
    return pricing.implied_vol(prices, forward, strike, maturity, discount, call)


def with_vega_errors(options: pd.DataFrame, prices: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The quotes that lie these errors, in their own vegas, from the model's prices.

    None is under the discounted intrinsic value, since the vega vanishes there.
    """
    forward, strike, maturity, discount = option_terms(options)
    call = (options["type"] == "call").to_numpy()
    floor = pricing.black(forward, strike, 0, 0, discount, call) + PRICE_FLOOR * forward
    vol = implied_vols(options, np.maximum(prices, floor))
    vol = vol_with_vega_errors(np.log(strike / forward), maturity, vol, errors)
    return pricing.black(forward, strike, maturity, np.nan_to_num(vol), discount, call)
