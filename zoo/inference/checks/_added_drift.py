"""What conditioning Euler steps on a positive variance does to a fit's forecasts."""

import numpy as np
import pytensor.tensor as pt

from zoo.backend import interpreted
from zoo.equations import constants
from zoo.equations.steps import Euler
from zoo.inference._record import Fit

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
