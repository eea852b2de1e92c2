"""Bayes factors: by bridge sampling, and by the Savage-Dickey ratio."""

from dataclasses import dataclass
from typing import Any

import arviz_stats
import numpy as np
import pymc as pm
import xarray as xr
from scipy import special, stats

from zoo.backend import interpreted, own_settings
from zoo.equations import CORRELATION, REAL, Interval, Parameter, Values, plain_prior
from zoo.results import Fit, diagnose
from zoo.sampling import MAX_SE, MIN_DRAWS, bridge_estimate, bridge_of

# The marginal likelihood, by Meng and Wong's bridge sampling.


@dataclass(frozen=True, kw_only=True)
class MarginalLikelihood:
    """The result of `marginal_likelihood`."""

    log_ml: float
    se: float
    """The Monte Carlo standard error of `log_ml`."""
    reliable: bool
    note: str
    """Why it is not reliable, or nothing."""


@own_settings
def marginal_likelihood(
    idata: xr.DataTree, model: pm.Model | None = None, *, random_seed: int = 0
) -> MarginalLikelihood:
    """The log density of all the data under a model, with its parameters and path integrated out.

    It depends on the priors: doubling the width of a vague one lowers it by log 2.

    Parameters
    ----------
    idata : xarray.DataTree
        A fit. One from `zoo.fit` with NUTS holds all that is needed, also after saving.
    model : pymc.Model, optional
        The model of any other fit, such as one from `pm.sample`. It need not be a zoo model.
    random_seed : int
        For the proposals, if `model` is given.

    Returns
    -------
    MarginalLikelihood
        With `log_ml`, its Monte Carlo standard error `se`, `reliable`, and a `note` if it is not.

    Examples
    --------
    >>> zoo.marginal_likelihood(idata).log_ml  # doctest: +SKIP
    """
    converged = diagnose(idata).converged
    if idata["posterior"].sizes["draw"] < MIN_DRAWS:
        raise ValueError(f"A marginal likelihood needs at least {MIN_DRAWS} draws in each chain")
    if model is not None:
        ratios = bridge_of(idata, model, random_seed)
    elif "bridge" in idata:
        ratios = idata["bridge"].to_dataset()
    else:
        raise ValueError(
            "This fit lacks the bridge that zoo.fit with NUTS adds, so pass its model as well"
        )

    log_ml, se = bridge_estimate(ratios)
    potentials, doubts = ratios.attrs["potentials"], ratios.attrs.get("doubts", "")
    faults = {
        "The fit has not converged.": not converged,
        "The posterior is too far from normal for this many draws.": not se <= MAX_SE,
        "The model has a Potential, whose normalising constant is unknown.": potentials,
        doubts: doubts,
    }
    note = " ".join(text for text, found in faults.items() if found)
    return MarginalLikelihood(log_ml=log_ml, se=se, reliable=not note, note=note)


# The Bayes factor of a point restriction, as a ratio of posterior to prior density.


_MIN_BEYOND = 15  # effective draws on the far side of the null
_MAX_SE = 0.25
_BLOCKS = 40
_CONFIDENCE = 0.99


@dataclass(frozen=True, kw_only=True)
class BayesFactor:
    """The result of `savage_dickey`."""

    log_bf: float
    """For the restricted model over the full one."""
    se: float
    """Its Monte Carlo standard error. That of a bound is infinite."""
    reliable: bool
    kind: str
    """"estimate", or "upper bound"."""
    note: str
    """Why it is not reliable, or nothing."""


@own_settings
def savage_dickey(
    idata: xr.DataTree,
    name: str,
    value: float = 0.0,
    prior: Any = None,
    *,
    bounds: Interval | None = None,
) -> BayesFactor:
    """The log Bayes factor for fixing a parameter at `value`, from a fit in which it is free.

    The posterior density is a local log-quadratic fit to the draws. If too few of them lie beyond
    `value`, the result is an upper bound instead, at 99% confidence for a posterior with one mode.

    Parameters
    ----------
    idata : xarray.DataTree
        Any fit. The other parameters' priors must not depend on this one.
    name, value
        The restriction. It must lie strictly inside the prior's range.
    prior : optional
        A `Prior` or the like, or a frozen SciPy distribution. A fit from `zoo.fit` knows its own.
    bounds : (float, float), optional
        The range to which the prior was truncated. The default is the parameter's range in the
        fit's model; for another fit it is (-1, 1) for `rho` and everything for the rest.

    Returns
    -------
    BayesFactor
        With `log_bf` (restricted over full), `se`, `reliable`, `kind` and `note`.

    Examples
    --------
    >>> zoo.savage_dickey(idata, "rho", 0.0).log_bf  # doctest: +SKIP
    """
    converged, posterior = diagnose(idata).converged, idata["posterior"]
    if name not in posterior or posterior[name].ndim != 2:
        raise ValueError(f"The fit has no free scalar parameter {name!r}")
    domain: Interval = CORRELATION if name == "rho" else REAL
    if Fit.is_recorded(idata):
        fit = Fit(idata)
        _require_independence(fit, name)
        prior, domain = prior or fit.prior(name), fit.domain(name) or domain
    if prior is None:
        raise ValueError(f"This fit does not hold the prior of {name}. Pass it as prior=.")
    log_prior, (low, high) = _prior_ordinate(prior, name, value, bounds or domain)
    if not (low < value < high and np.isfinite(log_prior)):
        raise ValueError(
            f"{name} = {value} is not strictly inside its prior's range, {low:g} to {high:g}. Fit "
            "the restricted model, and use zoo.compare."
        )
    draws = posterior[name].transpose("chain", "draw").to_numpy()
    if not low <= draws.min() < draws.max() <= high:
        raise ValueError(f"The draws of {name} never move, or lie outside this prior's range")

    share = _effective_share(draws, value)
    beyond = int(min(np.sum(draws < value), np.sum(draws > value)))
    if beyond * share < _MIN_BEYOND:
        count = {0: "No draw lies", 1: "Only 1 draw lies"}.get(beyond, f"Only {beyond} draws lie")
        note = (
            f"{count} beyond {name} = {value}, so the factor may be far smaller. "
            "To estimate it, fit the restricted model and use zoo.compare."
        )
        bound = _upper_bound(draws.ravel(), value, share) - log_prior
        return BayesFactor(log_bf=bound, se=np.inf, reliable=False, kind="upper bound", note=note)
    log_density, se = _ordinate(draws, value, (low, high))
    faults = {
        "The fit has not converged.": not converged,
        "The posterior density there is poorly determined.": not se <= _MAX_SE,
    }
    note = " ".join(text for text, found in faults.items() if found)
    log_bf = log_density - log_prior
    return BayesFactor(log_bf=log_bf, se=se, reliable=not note, kind="estimate", note=note)


def _require_independence(fit: Fit, name: str) -> None:
    description = fit.description
    free = {key: x for key, x in description["priors"].items() if key not in fit.fixed}
    tied = [(key, prior["given"]) for key, prior in free.items() if "given" in prior]
    if name not in description["priors"]:
        reason = f"{name} is derived, and has no prior of its own"
    elif description["feller"] and name in ("kappa", "theta", "sigma"):
        reason = f"the Feller condition ties the prior of {name} to others"
    elif any(name in (f"kappa_{x}", f"lam_{x}") for x in fit.dynamics.factors):
        reason = f"the factors' order ties the prior of {name} to others"
    elif any(name in pair for pair in tied):
        reason = f"the prior of {name} is tied to that of another parameter"
    elif description["potentials"]:
        reason = "a Potential may tie the priors together"
    else:
        return
    raise ValueError(f"The ratio does not apply: {reason}. Fit both models, and use zoo.compare.")


def _prior_ordinate(
    prior: Any, name: str, value: float, domain: Interval
) -> tuple[float, Interval]:
    """The log density of the prior as truncated to the domain, and the range that is left."""
    if hasattr(prior, "logpdf"):
        low, high = np.clip(prior.support(), *domain)
        return float(prior.logpdf(value) - np.log(prior.cdf(high) - prior.cdf(low))), (low, high)
    if not hasattr(prior, "create_variable"):
        raise TypeError(f"prior must be a zoo.Prior or a frozen SciPy distribution, not {prior!r}")
    record = Parameter(name, "", domain, prior)
    if not (plain := plain_prior(record, prior)):
        raise ValueError(
            f"The prior of {name} is hierarchical. Fit both models and use zoo.compare."
        )
    logp = pm.logp(plain.truncated(record, Values()), float(value))
    return float(interpreted([], [logp])()[0]), plain.support


def _effective_share(draws: np.ndarray, value: float) -> float:
    """The effective sample size over the number of draws, in the tail on the null's side."""
    with np.errstate(all="ignore"):
        level = np.clip(np.mean(draws < value), 0.05, 0.95)
        ess = float(arviz_stats.ess(draws, method="quantile", prob=level))
    return min(ess / draws.size, 1.0) if ess > 0 else 1 / draws.size


def _upper_bound(draws: np.ndarray, value: float, share: float) -> float:
    """A density that rises from the null to the draws is no more than its mean on the way."""
    away = np.sort((draws - value) * np.sign(np.median(draws) - value))
    beyond, size = np.sum(away <= 0), len(draws) * share
    ends = away[np.minimum(beyond + np.array([0, 5, 25]) / share, len(away) - 1).astype(int)]
    counts = share * np.array([np.sum((away > 0) & (away < end)) for end in ends])
    mass = stats.beta.isf((1 - _CONFIDENCE) / 3, counts + 1, np.maximum(size - counts, 1e-9))
    return float(np.log(np.min(mass / ends)))


def _ordinate(draws: np.ndarray, value: float, support: Interval) -> tuple[float, float]:
    """The log density, by Hjort and Jones's local fit of a normal, which is exact for a normal.

    The error joins a jackknife over blocks of draws with the change from halving the bandwidth.
    """

    def link(x: Any) -> Any:
        ends = [sign * np.log(sign * (x - end)) for end, sign in bounds]
        return sum(ends) if ends else x

    bounds = [(end, sign) for end, sign in zip(support, (1, -1), strict=True) if np.isfinite(end)]
    log_slope = np.log(sum(1 / abs(value - end) for end, _ in bounds)) if bounds else 0.0
    with np.errstate(divide="ignore"):
        x = np.nan_to_num(link(draws.ravel()) - link(value), posinf=1e9, neginf=-1e9)
    spread = np.subtract(*np.quantile(x, [0.75, 0.25])) / (2 * special.ndtri(0.75))
    blocks = np.array_split(x, min(_BLOCKS, len(x) // 2))

    def estimates(width: float) -> np.ndarray:
        """From all the blocks, then from all but each one."""
        kernels = [(b, stats.norm.pdf(b, scale=width)) for b in blocks]
        sums = np.array([[len(b), w.sum(), w @ b, w @ b**2] for b, w in kernels])
        n, mass, first, second = (sums.sum(axis=0) - np.vstack([np.zeros(4), sums])).T
        mean, variance = first / mass, second / mass - (first / mass) ** 2
        return np.log(mass / n * width) - (np.log(variance) + mean**2 / variance) / 2

    with np.errstate(all="ignore"):
        wide, narrow = estimates(0.5 * spread), estimates(0.25 * spread)
    noise = (len(blocks) - 1) * wide[1:].var()
    bias = max((wide[0] - narrow[0]) ** 2 - (len(blocks) - 1) * (wide - narrow)[1:].var(), 0)
    return float(wide[0] + log_slope), float(np.sqrt(noise + bias))
