"""Checks, at the posterior, of the approximations that a model rests on."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from zoo.backend import interpreted
from zoo.equations import constants
from zoo.equations.dynamics import CoJumps, Unrecorded
from zoo.equations.observations import informative
from zoo.equations.transitions import CoJumpReturns, Euler
from zoo.results._prices import draw_function, implied_vols, model_prices
from zoo.results._record import Fit, salvaging

# What conditioning Euler steps on a positive variance does to a fit's forecasts.


_PATHS = 2000
_MAX_FORECAST_ERROR = 0.02  # as a share of the expected variance

type Findings = tuple[dict[str, float], list[str]]


def added_drift(fit: Fit, dt: np.ndarray | None = None) -> Findings:
    """Figures, and a caution if they matter, for the steps `dt` after the fit's last date.

    The default is a year of usual steps, from all the fit's dates.
    """
    if not isinstance(transition := fit.transition, Euler):
        return {}, []
    rng, drawn = np.random.default_rng(0), fit.draws(_PATHS)
    draw, paths = np.arange(_PATHS) % len(drawn["v"]), drawn.pop("v")
    v = paths[draw, -1]
    if dt is None:
        v = paths[draw, rng.integers(paths.shape[1], size=_PATHS)]
        usual = float(fit.idata["constant_data"]["dt"].median())
        dt = np.full(int(np.clip(1 / usual, 1, 365)), usual)
    p = constants({name: x[draw] for name, x in drawn.items() if x.ndim == 1})
    inputs = uniform, length, start = pt.dvector(), pt.dscalar(), pt.dvector()
    outputs = [
        transition.draw(uniform, length, start, p),
        *transition.added_drifts(start, length, p),
    ]
    advance = interpreted(inputs, outputs)
    speed = np.maximum(interpreted([], [fit.law.speed(float(np.median(paths)), p)])()[0], 0)

    excess, drifts = np.zeros(_PATHS), []
    for step in dt:
        v, of_variance, of_price = advance(rng.random(_PATHS), step, np.clip(v, 1e-12, 1e6))
        excess = excess * np.exp(-speed * step) + of_variance * step
        drifts.append([of_variance.mean(), of_price.mean()])
    of_variance, of_price = np.average(drifts, axis=0, weights=dt)
    share = excess.mean() / v.mean()
    caution = (
        f"Euler steps are conditioned on a positive variance, which here adds {of_variance:.2g} a "
        f"year to its drift and moves the mean return by {of_price:+.1%} a year. About {share:.0%} "
        f"of the variance forecast {len(dt)} steps ahead comes from that, and not from the law. "
        "Fit again with the default transition."
    )
    measures = {"added_drift": of_variance, "added_return": of_price, "added_variance_share": share}
    return measures, [caution] * bool(share > _MAX_FORECAST_ERROR)


# Whether returns alone can tell apart the parts of a model's variance.


_MAX_SHARE_RANGE, _LEAST_SHARE = 0.25, 0.01
_LEAST_JUMPS = 10


def split_of_factors(fit: Fit) -> Findings:
    """How wide the 90% interval of the fast factor's share is, on a usual date."""
    if not fit.law.factors:
        return {}, []
    v = fit.draws(400)["v"]
    low, high = np.quantile(v[..., 0] / fit.law.total(v), [0.05, 0.95], axis=0)
    width = float(np.median(high - low))
    advice = "Add quotes of both short and long maturities, or fit one factor."
    subject = "These quotes" if len(fit.data.quotes) else "Without quotes, these data"
    caution = (
        f"{subject} cannot tell the two factors apart: on a usual date the fast one's share of the "
        f"variance is known only to within {100 * width:.0f} points. Each factor's parameters rest "
        f"largely on their priors, though the sum may be well known. {advice}"
    )
    has_vanished = min(np.median(high), 1 - np.median(low)) < _LEAST_SHARE
    if has_vanished:
        caution = (
            f"{subject} cannot tell the two factors apart: one has shrunk to nothing, and its "
            f"estimates mean nothing. {advice}"
        )
    return {"factor_share_range": width}, [caution] * bool(has_vanished or width > _MAX_SHARE_RANGE)


def jumps_seen(fit: Fit) -> Findings:
    """How many jumps in the variance are more likely than not, if no quotes price them."""
    law = fit.transition.return_law
    if len(fit.data.quotes) or not isinstance(law, CoJumpReturns):
        return {}, []
    known = pt.constant(fit.data.returns.to_numpy()), pt.constant(fit.steps)
    chance = draw_function(fit, lambda v, p: [law.jumps_given(fit.transition, v, *known, p).chance])
    chances = np.mean([chance(p)[0] for p in fit.each_draw(50)], axis=0)
    count = int(np.sum(chances[informative(fit.data)] > 0.5))
    caution = (
        f"These data show {count} likely jump{'s' * (count != 1)}, too few to identify their law. "
        "jump_mean, jump_sd, variance_jump and jump_slope rest largely on their priors, and chains "
        "can settle on different dates for the jumps. Add option quotes, or fix those parameters."
    )
    return {"likely_jumps": count}, [caution] * (count < _LEAST_JUMPS)


# Checks, at the posterior, of the approximations that a model rests on.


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
