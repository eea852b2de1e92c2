"""Checks, at the posterior, of the approximations that a model rests on."""

import numpy as np
import pytensor.tensor as pt

from zoo.inference._record import Fit
from zoo.models._evaluate import interpreted
from zoo.models._priors import Values

_MAX_REVERSION = 0.2  # an Euler step then understates the speed by about a tenth


def cautions(fit: Fit) -> list[str]:
    """Plain sentences on each approximation that is outside its range."""
    centre = {name: np.median(draws, axis=0) for name, draws in fit.draws(200).items()}
    v = centre.pop("v")
    p = Values(**{name: pt.constant(value, dtype="float64") for name, value in centre.items()})
    level = pt.constant(np.median(v) * np.array([1, 1.01]))
    drift = interpreted([], [fit.law.drift(level, p)])()[0]
    reversion = (
        -np.diff(drift)[0]
        / (0.01 * np.median(v))
        * float(fit.idata["constant_data"]["dt"].median())
    )
    if reversion > _MAX_REVERSION:
        return [
            f"One step covers {reversion:.0%} of the variance's way back to its mean. Euler steps "
            "that long bias the speed of mean reversion and sigma. Use more frequent dates."
        ]
    return []
