"""Whether returns alone can tell apart the parts of a model's variance."""

import numpy as np
import pytensor.tensor as pt

from zoo.equations.observations import informative
from zoo.equations.steps import CoJumpReturns
from zoo.inference._record import Fit
from zoo.inference.checks._added_drift import Findings
from zoo.inference.fitted import draw_function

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
