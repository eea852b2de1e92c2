"""Checks, at the posterior, of the approximations that a model rests on."""

from contextlib import suppress

import numpy as np
import pandas as pd

from zoo.backend import interpreted
from zoo.equations import constants
from zoo.equations.factors import CoJumps, Unrecorded
from zoo.equations.observations import informative
from zoo.inference._record import Fit
from zoo.inference._salvage import salvaging
from zoo.inference.checks._added_drift import Findings, added_drift
from zoo.inference.checks._identification import jumps_seen, split_of_factors
from zoo.inference.fitted import implied_vols, model_prices

# An Euler step then understates the speed by a tenth. The others keep the variance's moments,
# but their two ends no longer tell the variance between them.
MAX_REVERSION = {"euler": 0.2, "matched": 0.5, "lognormal": 0.5}
_MAX_JUMPS_PER_STEP = 0.2  # a tenth of the steps that jump then do so more than once
_NEAR_THE_BOUND = 0.9
MAX_PRICER_SHARE = 0.2  # of the pricing error
_MAX_PERSISTENCE = 0.95
_MIN_DF = 2  # at which a Student-t law loses its variance
_MIN_EIGENVALUE = 0.02  # of the correlation matrix; two buckets at 0.98 reach it


def check_assumptions(fit: Fit) -> Findings:
    """Figures by name, and plain sentences on each approximation that is outside its range."""
    checks = {
        "stale prices": _stale_prices,
        "the steps' length": _step_length,
        "the steps' added drift": added_drift,
        "the jumps' rate": _crowded_jumps,
        "the jumps' bound": _bounded_jumps,
        "the jumps' number": jumps_seen,
        "the factors' split": split_of_factors,
        "the pricer": _pricer,
        "the errors' persistence": _lasting_errors,
        "the errors' tails": _wild_errors,
        "the errors' correlation": _singularity,
    }
    measures, cautions = dict[str, float](), list[str]()
    for subject, check in checks.items():
        with salvaging(f"the check of {subject}", cautions), suppress(Unrecorded):
            figures, said = check(fit)
            measures |= {name: float(value) for name, value in figures.items()}
            cautions += said
    return measures, cautions


def _stale_prices(fit: Fit) -> Findings:
    known = informative(fit.data)
    if known.all():
        return {}, []
    return {"missing_returns": (~known).sum()}, [
        f"The price stands still for three steps or more, first on {known.idxmin():%Y-%m-%d}. "
        f"That is taken for stale data: {(~known).sum()} returns count as missing."
    ]


def _step_length(fit: Fit) -> Findings:
    if (transition := fit.description["transition"]) == "exact":
        return {}, []
    centre = fit.medians()
    speed = fit.transition.law.speed(float(np.median(centre.pop("v"))), constants(centre))
    reversion = interpreted([], [speed])()[0].max() * float(
        fit.idata["constant_data"]["dt"].median()
    )
    caution = (
        f"One step covers {reversion:.0%} of the variance's way back to its mean. "
        f"{transition.capitalize()} steps that long bias the speed of mean reversion and sigma. "
        "Use more frequent dates"
        + (', or transition="exact".' if "exact" in fit.law.transitions else ".")
    )
    too_long = bool(reversion > MAX_REVERSION[transition])
    return {"reversion_per_step": reversion}, [caution] * too_long


def _crowded_jumps(fit: Fit) -> Findings:
    if not isinstance(fit.law.jumps, CoJumps):
        return {}, []
    count = fit.median("intensity") * float(np.median(fit.steps))
    caution = (
        f"A step holds {count:.2f} jumps on average, but its density takes all of them as one, "
        "which suits rare jumps only. Jumps this frequent stand in for the diffusion: fix their "
        "size or bound the prior of intensity. If the dates are far apart, use more frequent ones."
    )
    return {"jumps_per_step": count}, [caution] * (count > _MAX_JUMPS_PER_STEP)


def _bounded_jumps(fit: Fit) -> Findings:
    if not isinstance(fit.law.jumps, CoJumps) or "intensity" in fit.fixed:
        return {}, []
    prior = fit.prior("intensity")
    bound = prior.arguments.get("upper", np.inf) if prior else np.inf
    caution = (
        f"intensity presses against its prior's bound of {bound:g} a year, so its estimate is the "
        "bound's. The data ask for frequent, small jumps, which act as a floor under the variance. "
        "zoo.two_factor models that directly."
    )
    return {}, [caution] * bool(fit.median("intensity") > _NEAR_THE_BOUND * bound)


def _pricer(fit: Fit) -> Findings:
    quotes, better = fit.data.quotes, fit.law.more_accurate()
    if quotes.empty or better is None:
        return {}, []
    draws, (law, advice) = fit.draws(8), better
    used, true = (implied_vols(quotes, model_prices(fit, quotes, draws, x)) for x in (fit.law, law))
    squares = pd.Series(np.mean((used - true) ** 2, axis=0))
    error = np.sqrt(squares.groupby(quotes["date"].to_numpy()).mean(skipna=False).to_numpy().max())
    misfit = np.sqrt(np.mean((used - quotes["implied_vol"].to_numpy()) ** 2))
    if not np.isfinite(error):
        return {}, [f"The pricer cannot be checked, and is probably inaccurate here. {advice}"]
    caution = (
        f"At the posterior the pricer is off by {100 * error:.2f} volatility points on its "
        f"worst date, against a pricing error of {100 * misfit:.2f}. "
        f"The estimates absorb that bias. {advice}"
    )
    measures = {"pricer_error": error, "pricer_share": error / misfit}
    return measures, [caution] * bool(error > MAX_PRICER_SHARE * misfit)


def _lasting_errors(fit: Fit) -> Findings:
    if not fit.errors.persistent or fit.data.quotes.empty:
        return {}, []
    caution = (
        "The pricing errors hardly revert, so they act as a second factor, and the quotes say "
        "little about the level of the variance. One factor does not fit these quotes. To keep "
        "the errors short-lived, give error_ar a prior with an upper bound, such as 0.9."
    )
    return {}, [caution] * (fit.median("error_ar") > _MAX_PERSISTENCE)


def _wild_errors(fit: Fit) -> Findings:
    if fit.errors.kind != "surface" or fit.data.quotes.empty:
        return {}, []
    df = fit.median("error_df")
    caution = (
        f"With an error_df of {df:.1f} the pricing errors have no variance, and intervals for "
        "quotes are very wide. Fix it at about 6, or give error_level a wider prior."
    )
    return {}, [caution] * bool(df <= _MIN_DF)


def _singularity(fit: Fit) -> Findings:
    if "error_correlation" not in fit.idata["posterior"]:
        return {}, []
    matrices = fit.idata["posterior"]["error_correlation"].to_numpy()
    least = np.median(np.linalg.eigvalsh(matrices)[..., 0])
    caution = (
        f"The errors' correlation matrix is nearly singular (its least eigenvalue is {least:.2g}). "
        "Some mix of quotes then counts as almost exact, and outweighs the returns. Use fewer "
        'buckets, or covariance="diagonal".'
    )
    return {"least_eigenvalue": least}, [caution] * bool(least < _MIN_EIGENVALUE)
