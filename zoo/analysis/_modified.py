"""The implied stock price and modified Black-Scholes pricing (Yoon, 2008, section 2.3).

Everything is on forwards, and a put is first turned into its call by parity.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike
from scipy import optimize, special
from scipy.optimize.elementwise import find_root

from zoo import pricing
from zoo.analysis._statistics import column_blocks
from zoo.data import DataError, MarketData, spots

# The Nadaraya-Watson estimate with a Gaussian kernel.


_HELD_OUT = 2000


def smooth(
    x: np.ndarray, y: np.ndarray, bandwidth: float, at: np.ndarray, skip: np.ndarray | None = None
) -> np.ndarray:
    """The estimate at each point, without the observation that `skip` names for it."""
    fitted = np.empty(len(at))
    for part in column_blocks(len(at), len(x)):
        log_weight = -(((at[part, None] - x) / bandwidth) ** 2) / 2
        if skip is not None:
            log_weight[np.arange(len(log_weight)), skip[part]] = -np.inf
        fitted[part] = special.softmax(log_weight, axis=1) @ y
    return fitted


def cross_validated_bandwidth(x: np.ndarray, y: np.ndarray) -> float:
    """The one with the least leave-one-out squared error, on up to 2,000 evenly spread points."""
    held = np.argsort(x)[np.linspace(0, len(x) - 1, min(len(x), _HELD_OUT), dtype=int)]

    def loss(log_width: float) -> float:
        return np.mean((y[held] - smooth(x, y, np.exp(log_width), x[held], held)) ** 2)

    # The loss can have several minima, so a grid comes first.
    grid = np.log(x.std()) + np.arange(-5, 2.1, 0.5)
    best = min(grid, key=loss)
    options = {"xatol": 0.01}
    found = optimize.minimize_scalar(loss, bounds=(best - 0.5, best + 0.5), options=options)
    return float(np.exp(found.x))


# The implied stock price and modified Black-Scholes pricing (Yoon, 2008, section 2.3).


_METHODS = ("relative", "price", "log_ratio", "kernel")


def implied_stock(data: MarketData) -> pd.DataFrame:
    """The price of the asset at which each call is right, at the at-the-money volatility.

    Returns
    -------
    DataFrame
        The quotes, with `log_moneyness` (the log of forward over strike), `atm_vol` (interpolated
        within the date and expiry, or the nearest), `call_price`, `implied_stock`, and `log_ratio`:
        the log of that over the day's price.

    Examples
    --------
    >>> zoo.analysis.implied_stock(data)[["log_moneyness", "log_ratio"]]  # doctest: +SKIP
    """
    if not isinstance(data, MarketData) or data.quotes.empty:
        raise DataError("This needs MarketData with quotes, as from zoo.read_market")
    table = data.quotes.assign(log_moneyness=np.log(data.quotes["forward"] / data.quotes["strike"]))
    smiles = table.sort_values("log_moneyness").groupby(["date", "expiry"])
    at_the_money = smiles.apply(lambda x: np.interp(0, x["log_moneyness"], x["implied_vol"]))
    table = table.join(at_the_money.rename("atm_vol"), on=["date", "expiry"])
    forward, strike, maturity, vol, discount = _terms(table, "implied_vol")
    call = pricing.black(forward, strike, maturity, vol)

    def excess(f: np.ndarray, call: np.ndarray, *terms: np.ndarray) -> np.ndarray:
        return pricing.black(f, *terms) - call

    terms = call, strike, maturity, table["atm_vol"].to_numpy()
    ratio = find_root(excess, (call / 2 + 1e-300, 2 * (call + strike)), args=terms).x / forward
    stock = ratio * spots(data, table)
    return table.assign(call_price=discount * call, implied_stock=stock, log_ratio=np.log(ratio))


@dataclass(frozen=True, kw_only=True)
class ModifiedBlackScholes:
    """The result of `modified_black_scholes`."""

    method: str
    log_ratio: Callable[[np.ndarray], np.ndarray] = field(repr=False)
    """The fitted log of the implied over the actual price, as a function of moneyness."""
    coefficients: np.ndarray | None = None
    """A polynomial's, from the constant up."""
    bandwidth: float | None = None

    def predict(self, data: MarketData) -> pd.DataFrame:
        """The table of `implied_stock` for these data, with three more columns.

        `modified_price` is the call on the fitted stock price, and `black_price` on the actual one,
        both at `atm_vol`. `modified_vol` is the call's implied volatility on the fitted stock
        price, or NaN if it has none.
        """
        return self._predict(implied_stock(data))

    def _predict(self, table: pd.DataFrame) -> pd.DataFrame:
        forward, strike, maturity, vol, discount = _terms(table)
        moved = forward * np.exp(self.log_ratio(table["log_moneyness"].to_numpy()))
        return table.assign(
            modified_price=pricing.black(moved, strike, maturity, vol, discount),
            black_price=pricing.black(forward, strike, maturity, vol, discount),
            modified_vol=pricing.implied_vol(
                table["call_price"], moved, strike, maturity, discount
            ),
        )


def modified_black_scholes(
    data: MarketData, method: str = "price", *, degree: int = 2
) -> ModifiedBlackScholes:
    """Fit the implied stock price as a function of moneyness. Select similar maturities first.

    Parameters
    ----------
    method : {"price", "relative", "log_ratio", "kernel"}
        A polynomial with the least squared errors in call prices, in relative prices or in the log
        ratio itself; or Gaussian kernel regression with a cross-validated bandwidth.
    degree : int
        Of the polynomial.

    Returns
    -------
    ModifiedBlackScholes
        With `predict(data)`, `log_ratio(log_moneyness)`, and `coefficients` or `bandwidth`.

    Examples
    --------
    >>> fitted = zoo.analysis.modified_black_scholes(data.select(days=(25, 35)))  # doctest: +SKIP
    """
    return _fit(implied_stock(data), method, degree)


def modified_black_scholes_errors(
    data: MarketData, period: str = "Y", *, degree: int = 2
) -> pd.DataFrame:
    """Each method's pricing errors beside plain Black-Scholes, as in Yoon's Tables 2.2 and 2.3.

    `period` is a pandas frequency such as "Y" or "Q". In sample, each period is priced by its own
    fit, and out of sample by that of the last period with quotes. Either way a quote is
    priced on its own date's forward and at-the-money volatility: only the smile is out of sample.

    Returns
    -------
    DataFrame
        Root mean square errors by `sample` ("in", "out"), `period` and `error` ("relative",
        "price"), with a column for each method of `modified_black_scholes`, and `black_scholes`.

    Examples
    --------
    >>> zoo.analysis.modified_black_scholes_errors(data).loc["out"]  # doctest: +SKIP
    """
    table = implied_stock(data)
    rows: dict[tuple[str, pd.Period, str], pd.Series] = {}
    last: dict[str, ModifiedBlackScholes] = {}
    for label, quotes in table.groupby(table["date"].dt.to_period(period)):
        own = {method: _fit(quotes, method, degree, f" in {label}") for method in _METHODS}
        for sample, fits in [("in", own), ("out", last)][: 1 + bool(last)]:
            priced = {method: each._predict(quotes) for method, each in fits.items()}
            prices = pd.DataFrame({method: x["modified_price"] for method, x in priced.items()})
            prices["black_scholes"] = priced["price"]["black_price"]
            errors = prices.sub(quotes["call_price"], axis=0)
            kinds = {"relative": errors.div(quotes["call_price"], axis=0), "price": errors}
            rows |= {(sample, label, x): np.sqrt((e**2).mean()) for x, e in kinds.items()}
        last = own
    return pd.DataFrame(rows).T.rename_axis(["sample", "period", "error"]).sort_index()


def _fit(table: pd.DataFrame, method: str, degree: int, where: str = "") -> ModifiedBlackScholes:
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}")
    if degree not in range(7):
        raise ValueError(f"degree must be a whole number from 0 to 6, not {degree!r}")
    x, y, call = table[["log_moneyness", "log_ratio", "call_price"]].to_numpy().T
    if len(np.unique(x)) < degree + 3:
        raise DataError(f"There are too few different quotes{where}: the fit needs {degree + 3}")
    if method == "kernel":
        width = cross_validated_bandwidth(x, y)

        def curve(log_moneyness: np.ndarray) -> np.ndarray:
            return smooth(x, y, width, np.ravel(log_moneyness)).reshape(np.shape(log_moneyness))

        return ModifiedBlackScholes(method=method, log_ratio=curve, bandwidth=width)

    scale = np.abs(x).max() ** np.arange(degree + 1)
    design = np.vander(x, degree + 1, increasing=True) / scale
    beta = np.linalg.lstsq(design, y)[0]
    if method != "log_ratio":
        (forward, *terms), unit = _terms(table), call if method == "relative" else call.mean()

        def misfit(beta: np.ndarray) -> np.ndarray:
            moved = forward * np.exp(np.clip(design @ beta, -10, 10))
            return (pricing.black(moved, *terms) - call) / unit

        # Prices saturate far from the optimum, so one start can stall.
        found = [optimize.least_squares(misfit, start) for start in (beta, 0 * beta)]
        beta = min(found, key=lambda each: each.cost).x
    coefficients = beta / scale
    return ModifiedBlackScholes(
        method=method, log_ratio=Polynomial(coefficients), coefficients=coefficients
    )


def _terms(table: pd.DataFrame, vol: str = "atm_vol") -> np.ndarray:
    return table[["forward", "strike", "maturity", vol, "discount"]].to_numpy(float).T


# How leverage moves an option's price (Yoon, 2008, section 2.2).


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
    >>> heston = dict(v=0.04, kappa=5, theta=0.04, sigma=0.5, rho=-0.6)
    >>> zoo.analysis.leverage_effects([-0.1, 0, 0.1], 0.25, **heston)  # doctest: +SKIP
    """
    axes = {"maturity": np.ravel(maturity), "log_moneyness": np.ravel(log_moneyness)}
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    tau, x = index.to_frame().to_numpy(float).T
    heston = v, kappa, theta, sigma, rho
    found = pricing.gbs(1.0, np.exp(-x), tau, *heston, paths=paths, random_seed=random_seed)
    table = pd.DataFrame(index=index)
    for name in ("stock_effect", "volatility_effect"):
        table[name] = getattr(found.greeks, name)
        table[f"{name}_se"] = getattr(found.greeks_se, name)
    return table.assign(total=table["stock_effect"] + table["volatility_effect"])
