"""The marginal likelihood, by Meng and Wong's bridge sampling."""

from dataclasses import dataclass

import arviz_stats
import numpy as np
import pymc as pm
import xarray as xr
from scipy import optimize, special

from zoo.backend import own_settings
from zoo.results import diagnose
from zoo.sampling import MIN_DRAWS, bridge_of

MAX_SE = 0.25
"""Beyond it the bridge rests on a few draws, and its error is itself uncertain."""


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

    log_ml, se = _bridge(ratios["at_draws"].to_numpy(), ratios["at_proposals"].to_numpy())
    se = float(np.hypot(se, ratios.attrs.get("stand_in_se", 0.0)))
    potentials, doubts = ratios.attrs["potentials"], ratios.attrs.get("doubts", "")
    faults = {
        "The fit has not converged.": not converged,
        "The posterior is too far from normal for this many draws.": not se <= MAX_SE,
        "The model has a Potential, whose normalising constant is unknown.": potentials,
        doubts: doubts,
    }
    note = " ".join(text for text, found in faults.items() if found)
    return MarginalLikelihood(log_ml=log_ml, se=se, reliable=not note, note=note)


def _bridge(drawn: np.ndarray, proposed: np.ndarray) -> tuple[float, float]:
    """The optimal bridge's estimate, and Fruhwirth-Schnatter's error for dependent draws."""
    if not (np.isfinite(drawn).all() and np.isfinite(proposed).any()):
        return np.nan, np.inf

    def size(series: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            ess = float(arviz_stats.ess(series, method="mean"))
        return min(ess, series.size) if ess > 0 else series.size

    tilt = np.log(size(drawn) / len(proposed))

    def terms(log_ml: float) -> tuple[np.ndarray, np.ndarray]:
        gap = tilt - log_ml
        return special.log_expit(-drawn - gap), special.log_expit(proposed + gap) - tilt

    def balance(log_ml: float) -> float:
        first, second = (special.logsumexp(x) - np.log(x.size) for x in terms(log_ml))
        return first - second

    known = np.r_[drawn.ravel(), proposed[np.isfinite(proposed)]]
    log_ml = optimize.brentq(balance, known.min() - 50, known.max() + 50, maxiter=2000)
    first, second = (np.exp(x - x.max()) for x in terms(log_ml))
    variance = first.var() / first.mean() ** 2 / size(first)
    variance += second.var() / second.mean() ** 2 / len(second)
    return float(log_ml), float(np.sqrt(variance))
