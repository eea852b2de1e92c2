"""How short a forecast's steps must be, under a law with a curved drift.

Each step has the right mean and variance, to second order. A curved drift also feels the higher
moments, so the mean of many steps is right only to first order.
"""

from math import ceil

import numpy as np
import pytensor.tensor as pt
from scipy import special

from zoo.backend import interpreted
from zoo.equations import constants
from zoo.inference import Fit

_GRID = np.geomspace(1e-7, 100, 1500)
_SHOCKS = np.linspace(-6, 6, 25)
_FINE_STEP = 1 / 2000
_TOLERANCE = 0.002  # as a share of the mean variance
_MOST_PARTS = 32
_MOST_YEARS = 2  # by then a variance has settled


def substeps(fit: Fit, dt: np.ndarray) -> int:
    """Into how many parts to cut each of the steps `dt`, for the law's own mean variance.

    Their error is taken at the posterior medians, from the change when they are cut very short.
    Euler steps stay whole, since the drift that they add is part of the model that was fitted.
    """
    if fit.law.has_exact_moments or fit.description["transition"] == "euler":
        return 1
    usual = float(dt.mean())
    count, parts = min(len(dt), ceil(_MOST_YEARS / usual)), max(ceil(usual / _FINE_STEP), 2)
    whole, cut = (_mean_after(fit, usual / n, count * n) for n in (1, parts))
    error = abs(whole / cut - 1) * parts / (parts - 1)
    return int(np.clip(np.ceil(np.nan_to_num(error) / _TOLERANCE), 1, _MOST_PARTS))


def _mean_after(fit: Fit, dt: float, count: int) -> float:
    """The mean variance after so many steps from the fit's last, backwards on a grid."""
    centre = fit.medians()
    last = centre.pop("v")[-1]
    start, shock = (pt.constant(x.ravel()) for x in np.meshgrid(_GRID, special.ndtr(_SHOCKS)))
    ends = fit.transition.draw(shock, pt.constant(dt, dtype="float64"), start, constants(centre))
    ends = interpreted([], [ends])()[0].reshape(len(_SHOCKS), -1)
    weights, mean = special.softmax(-(_SHOCKS**2) / 2), _GRID
    for _ in range(count):
        mean = weights @ np.interp(ends, _GRID, mean)
    return float(np.interp(last, _GRID, mean))
