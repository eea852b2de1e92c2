"""Whether a model fits its data: all the posterior predictive checks of a fit."""

from contextlib import suppress
from typing import NamedTuple

from zoo.equations.factors import Unrecorded
from zoo.inference._record import Fit
from zoo.inference._salvage import salvaging
from zoo.inference.checks._predictive import Check
from zoo.inference.checks._pricing_errors import pricing_errors
from zoo.inference.checks._shocks import return_shocks, variance_shocks, vix_errors


class Adequacy(NamedTuple):
    """What the checks found."""

    measures: dict[str, float]
    expected: dict[str, tuple[float, float]]
    """The range in which each of the checked measures passes."""
    cautions: list[str]


def check_adequacy(fit: Fit) -> Adequacy:
    checks, measures, cautions = list[Check](), dict[str, float](), list[str]()
    series = {
        "the variance's shocks": variance_shocks,
        "the returns' shocks": return_shocks,
        "the VIX's errors": vix_errors,
    }
    for subject, check in series.items():
        with salvaging(f"the check of {subject}", cautions), suppress(Unrecorded):
            checks += check(fit)
    with salvaging("the check of the pricing errors", cautions), suppress(Unrecorded):
        found, measures = pricing_errors(fit)
        checks += found
    measures |= {each.name: each.value for each in checks}
    return Adequacy(
        measures={name: float(value) for name, value in measures.items()},
        expected={each.name: (float(each.low), float(each.high)) for each in checks},
        cautions=cautions + [each.message for each in checks if not each.passes],
    )
