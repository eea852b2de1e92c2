"""Ranking several fits of the same data, and averaging their predictions."""

import warnings
from collections.abc import Mapping, Sequence

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special

from zoo._process import warn
from zoo.analysis import standard_error
from zoo.backend import own_settings
from zoo.comparison._bayes_factors import marginal_likelihood
from zoo.data import PREVIOUS, SAME_DAY, DataError, MarketData
from zoo.equations.dynamics import Unrecorded
from zoo.equations.observations import SERIES, model_of, observed_names, persists
from zoo.forecasting import PER_DRAW, Filter, prediction_table, predictive_draws
from zoo.results import Fit, FitWarning, Future

# Scoring each date from those before it, where errors are too dependent to leave one out.


_DRAWS = 100


def _date_scores(fit: Fit) -> np.ndarray:
    """The log predictive density of each date's data.

    The filter takes the variance, the errors and the basis from the dates before alone. The
    parameters have seen every date. Importance weights take each date's own term out of their
    posterior, and are truncated. That term is on the date's own forwards, as in the fit.
    """
    rng = np.random.default_rng(0)
    scores, again = (_at_each_draw(Filter.within(fit, 1, x), rng) for x in (PREVIOUS, SAME_DAY))
    weights = np.minimum(special.softmax(-again, axis=1), 1 / np.sqrt(scores.shape[1]))
    return special.logsumexp(scores, 1, weights / weights.sum(axis=1, keepdims=True))


def _at_each_draw(tracker: Filter, rng: np.random.Generator) -> np.ndarray:
    """The scores as (date, draw)."""
    batches = [
        [np.where(np.isnan(day.joint_score), day.return_score, day.joint_score) for day in days]
        for days in (
            tracker.run(p, rng.spawn(1)[0], with_scores=True) for p in tracker.batches(_DRAWS)
        )
    ]
    return np.concatenate(batches, axis=1)


# One table for several fits of the same data.


type Fits = Mapping[str, xr.DataTree] | Sequence[xr.DataTree]
type Odds = Mapping[str, float] | Sequence[float]

_CONTRACT = ["date", "expiry", "strike", "type", "price", "forward", "discount"]
_AHEAD = ["elpd_ahead", "ahead_diff", "ahead_diff_se", "ahead_stacking"]
_MAX_BAD_SHARE = 0.01  # of the quotes, with a Pareto shape too high for importance sampling


@own_settings
def compare(fits: Fits, prior_odds: Odds | None = None) -> pd.DataFrame:
    """Rank fits of the same data by their Bayes factors, and by how they predict left-out quotes.

    Every error model is a density of the quoted prices, so different kinds compare directly.

    Parameters
    ----------
    fits : mapping or sequence
        Results of `zoo.fit` or `zoo.load`, by name.
    prior_odds : mapping or sequence, optional
        A positive weight for each. The default is equal odds.

    Returns
    -------
    DataFrame
        A row for each model, the most probable first:

        - `log_ml`, and `log_bf` against the first row with its Monte Carlo error `log_bf_se`;
        - the posterior `probability`, and whether the marginal likelihood is `reliable`;
        - `elpd_loo`, the leave-one-out score of the quotes; `elpd_diff` from the best, with
          `elpd_diff_se`, its Newey-West error over dates; the `stacking` weight; and
          `loo_reliable`. They are NaN without quotes. Errors that persist or are correlated by
          bucket have no such score, and then no fit has an `elpd_diff`.
        - If any fit has those or surface errors, all get `elpd_ahead`: the score of each date's
          data from the dates before it. `ahead_diff`, `ahead_diff_se` and `ahead_stacking` go with
          it, and `stacking` repeats the last.

    Warns
    -----
    FitWarning
        For each figure that is not reliable.

    Examples
    --------
    >>> zoo.compare({"Heston": first, "SVJ": second}, prior_odds=[1, 0.5])  # doctest: +SKIP
    """
    named = same_data(fits)
    table = bayes_factors(named, prior_odds)
    for name in table.index[~table["reliable"]]:
        _warn(f"The marginal likelihood of {name} is not reliable. {table['note'][name]}")
    table = table.drop(columns="note").join(loo_scores(named))
    if any(map(is_dependent, named.values())):
        table = table.join(ahead_scores(named))
        table["stacking"] = table["ahead_stacking"]
    return table.assign(loo_reliable=table["loo_reliable"].eq(True))


def same_data(fits: Fits) -> dict[str, Fit]:
    """The fits by name, if they are two or more and saw the same data."""
    if isinstance(fits, xr.DataTree) or len(fits) < 2:
        raise ValueError("This needs two fits or more, as in {'M1': first, 'M2': second}")
    if isinstance(fits, Mapping):
        named = {name: Fit(idata) for name, idata in fits.items()}
    else:
        named = {f"{i + 1}: {Fit(x).dynamics.title}": Fit(x) for i, x in enumerate(fits)}
    (first, one), *others = ((name, fit.data) for name, fit in named.items())
    for name, data in others:
        if differing := _other_observations(named[first], named[name]):
            raise DataError(
                f"{first} and {name} do not observe the same {differing[0]}, so they cannot be "
                "compared. To restrict a parameter, fix it with priors= or pm.do."
            )
        parts = {
            "returns": (one.returns, data.returns),
            "quotes": (one.quotes[_CONTRACT], data.quotes[_CONTRACT]),
            **{f"{x.title} values": (x.values(one), x.values(data)) for x in SERIES},
        }
        for part, (a, b) in parts.items():
            if not a.equals(b):
                counts = f" ({len(a):,} against {len(b):,})" * (len(a) != len(b))
                raise DataError(
                    f"{first} and {name} were fitted to different {part}{counts}, so they cannot "
                    "be compared. Fit both to one MarketData."
                )
    return named


def _other_observations(*fits: Fit) -> list[str]:
    """The observed variables beyond the market's on which two fits differ."""
    one, other = (x.idata.children.get("observed_data", xr.DataTree()).data_vars for x in fits)
    market = {name for fit in fits for name in observed_names(fit.data)}
    return [
        str(name)
        for name in sorted({*one, *other} - market, key=str)
        if not (name in one and name in other and one[name].equals(other[name]))
    ]


def normalised(weights: Odds, names: Sequence[str], what: str) -> pd.Series:
    """A user's weights for the models, summing to 1."""
    if isinstance(weights, Mapping | pd.Series):
        weights = [weights[name] for name in names] if set(weights.keys()) == set(names) else []
    values = np.asarray(weights, dtype=float)
    if values.shape != (len(names),) or not (values.min() >= 0 and 0 < values.sum() < np.inf):
        listed = ", ".join(map(str, names))
        raise ValueError(f"{what} needs a weight, not negative, for each of {listed}")
    return pd.Series(values / values.sum(), names)


def bayes_factors(fits: Mapping[str, Fit], prior_odds: Odds | None) -> pd.DataFrame:
    """The first five columns of `compare`, and a `note` on each that is not reliable."""
    odds = np.ones(len(fits)).tolist() if prior_odds is None else prior_odds
    prior = normalised(odds, list(fits), "prior_odds")
    found = {name: marginal_likelihood(fit.idata) for name, fit in fits.items()}
    table = pd.DataFrame(map(vars, found.values()), pd.Index(list(found), name="model"))
    with np.errstate(divide="ignore"):
        score = (table["log_ml"] + np.log(prior)).sort_values(ascending=False)
    table = table.loc[score.index]
    columns = {
        "log_ml": table["log_ml"],
        "log_bf": table["log_ml"] - table["log_ml"].iloc[0],
        "log_bf_se": np.hypot(table["se"], table["se"].iloc[0]) * (np.arange(len(table)) > 0),
        "probability": special.softmax(score),
        "reliable": table["reliable"],
        "note": table["note"],
    }
    return pd.DataFrame(columns).rename_axis("model")


def is_dependent(fit: Fit) -> bool:
    """Whether its pricing errors depend on each other, so that a quote's neighbours predict it."""
    is_joint = persists(fit.errors) or fit.errors.covariance == "full"
    return is_joint and not fit.data.quotes.empty


def ahead_scores(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """The columns of `compare` that score each date from those before it."""
    try:
        scores = pd.DataFrame({name: _date_scores(fit) for name, fit in fits.items()})
    except (DataError, Unrecorded) as error:
        _warn(f"The filter cannot score each date from those before it. {error}")
        return pd.DataFrame(np.nan, list(fits), _AHEAD)
    columns = scores.sum(), *_against_the_best(scores, scores.index)
    return pd.DataFrame(dict(zip(_AHEAD, columns, strict=True)))


def loo_scores(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """The last five columns of `compare`. Gaps and weights need a score for every fit."""
    scores, trusted = {}, {}
    for name, fit in fits.items():
        is_kept = model_of(fit.errors).leaves_one_out and not fit.has_outdated_errors
        if fit.data.quotes.empty or (is_dependent(fit) and not is_kept):
            continue
        with warnings.catch_warnings(action="ignore"):
            loo = arviz_stats.loo(fit.idata, pointwise=True, var_name="quotes")
        if not np.isfinite(loo.elpd_i).all():
            _warn(f"{name} has no leave-one-out score: some of its log likelihoods are not finite.")
            continue
        scores[name] = loo.elpd_i.to_numpy().astype(float)
        bad = int((loo.pareto_k > loo.good_k).sum())
        trusted[name] = bad <= _MAX_BAD_SHARE * len(scores[name])
        if not trusted[name]:
            _warn(
                f"The leave-one-out score of {name} is not reliable: {bad} of {len(scores[name])} "
                "quotes are too influential. Keep more quotes on each date."
            )
    pointwise = pd.DataFrame(scores)
    table = pd.DataFrame(np.nan, list(fits), ["elpd_loo", "elpd_diff", "elpd_diff_se", "stacking"])
    table["elpd_loo"] = pointwise.sum().astype(float)
    if len(scores) == len(fits):
        dates = next(iter(fits.values())).data.quotes["date"].to_numpy()
        columns = _against_the_best(pointwise, dates)
        table["elpd_diff"], table["elpd_diff_se"], table["stacking"] = columns
    return table.assign(loo_reliable=pd.Series(trusted, dtype=object))


def _against_the_best(
    scores: pd.DataFrame, dates: pd.Index | np.ndarray
) -> tuple[pd.Series, pd.Series, np.ndarray]:
    """Each model's total score less the best one's, its standard error, and the stacking weight."""
    # The scores of a date, and of neighbouring dates, favour the same model.
    gaps = scores.sub(scores[scores.sum().idxmax()], axis=0).groupby(dates).sum()
    return gaps.sum(), len(gaps) * gaps.apply(standard_error), stacking_weights(scores.to_numpy())


def stacking_weights(scores: np.ndarray) -> np.ndarray:
    """The mixture with the best total log score, from the scores as (observation, model)."""
    # Each row's own size would overflow, and does not move the optimum.
    density, count = special.softmax(scores, axis=1), scores.shape[1]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        # With the sum as a penalty, the optimum sums to 1 and needs no constraint.
        mixed = density @ weights + 1e-300
        return weights.sum() - np.log(mixed).mean(), 1 - (density / mixed[:, None]).mean(axis=0)

    options = {"ftol": 1e-15, "gtol": 1e-10}
    start, bounds = np.full(count, 1 / count), [(1e-12, None)] * count
    weights = optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x
    weights[weights < 1e-9] = 0
    return weights / weights.sum()


def _warn(message: str) -> None:
    warn(message, FitWarning)


# Predictions averaged over models.


@own_settings
def average(
    fits: Fits,
    new_data: MarketData,
    weights: str | Odds | None = None,
    *,
    prior_odds: Odds | None = None,
    forwards: str = PREVIOUS,
    future: Future = None,
    draws: int = 200,
    random_seed: int | None = 0,
) -> pd.DataFrame:
    """The table of `predict`, for the mixture of several models' predictive distributions.

    Parameters
    ----------
    fits, prior_odds
        As for `compare`.
    weights : {"probability", "stacking"}, mapping or sequence, optional
        A column of `compare`, or your own. The default is "probability" if every marginal
        likelihood is reliable, and otherwise "stacking". The weights are in the table's
        ``attrs["weights"]``, and their kind in ``attrs["weighted_by"]``.
    new_data, forwards, future, draws, random_seed
        As for `predict`. The draws are shared among the models by their weights.

    Examples
    --------
    >>> zoo.analysis.coverage(zoo.average(fits, new_data))  # doctest: +SKIP
    """
    named = same_data(fits)
    shares, kind = _weights(named, weights, prior_odds)
    rng, parts = np.random.default_rng(random_seed), []
    counts = np.diff(np.round(np.r_[0, shares.cumsum()] * draws * PER_DRAW)).astype(int)
    for name, count in zip(shares.index, counts, strict=True):
        if count:
            needed = -(-count // PER_DRAW)
            own = future if named[name].dated.names else None
            quotes, drawn = predictive_draws(
                named[name], new_data, forwards, needed, rng, future=own
            )
            parts.append(drawn[:, np.linspace(0, drawn.shape[1] - 1, count).astype(int)])
    if not parts:
        raise ValueError(f"draws must be a whole number of at least 1, not {draws!r}")
    table = prediction_table(quotes, np.concatenate(parts, axis=1))
    table.attrs["weights"] = shares.to_dict()
    table.attrs["weighted_by"] = kind
    return table


def _weights(
    fits: Mapping[str, Fit], weights: str | Odds | None, prior_odds: Odds | None
) -> tuple[pd.Series, str]:
    """Each fit's weight, and their kind."""
    if isinstance(weights, str) and weights not in ("probability", "stacking"):
        raise ValueError(f'weights must be "probability", "stacking" or numbers, not {weights!r}')
    kind = weights if isinstance(weights, str | None) else "given"
    if prior_odds is not None and kind not in (None, "probability"):
        raise ValueError('prior_odds is for weights="probability"')
    if not isinstance(weights, str | None):
        return normalised(weights, list(fits), "weights"), "given"
    if kind != "stacking":
        table = bayes_factors(fits, prior_odds)
        if table["reliable"].all():
            return table["probability"], "probability"
        if kind or prior_odds is not None:
            name = table["reliable"].idxmin()
            raise ValueError(
                f"The marginal likelihood of {name} is not reliable, so the models have no "
                f'probabilities. {table["note"][name]} Use weights="stacking", or your own.'
            )
    is_joint = any(map(is_dependent, fits.values()))
    shares = ahead_scores(fits)["ahead_stacking"] if is_joint else loo_scores(fits)["stacking"]
    if shares.isna().any():
        raise ValueError("These fits have no stacking weights. Pass your own.")
    return shares, "stacking"
