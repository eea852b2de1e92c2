"""Student-t returns, which keep their leverage through a Gaussian copula.

The map between a t variable and its normal score is Hill's (1970) expansion, which has plain
derivatives, also in the degrees of freedom. The density uses the map's own slope, so it is
normalised exactly.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._priors import Parameter, Prior
from zoo.equations._values import Values
from zoo.equations.steps._returns import Kept, Returns, VarianceStep

RETURN_DF = Parameter(
    "return_df", "returns' degrees of freedom", (2.0, np.inf), Prior("Gamma", alpha=2, beta=0.1)
)


class StudentTReturns(Returns):
    """The normal bracket of `Transition` is mapped to the Student-t of the same rank."""

    def distribution(
        self, step: VarianceStep, v: Tensor, dt: Tensor, p: Values, kept: Kept
    ) -> Tensor:
        variance = step.return_variance(v[:-1], dt, p)
        mean, root = self.drift(variance, dt, p), pt.sqrt(variance) * pt.sqrt(dt)
        lean, own = p.rho * step.variance_shocks(v, dt, p), pt.sqrt(1 - p.rho**2)
        inputs = [x[kept] if x.ndim else x for x in (mean, root, lean, own, p.return_df)]
        return pm.CustomDist.dist(
            *inputs, dist=_draw_t, logp=_logp_t, size=inputs[0].shape, class_name="StudentTReturns"
        )

    def scores(
        self, step: VarianceStep, v: Tensor, returns: Tensor, dt: Tensor, p: Values
    ) -> Tensor:
        bracket = self.bracket(step.return_variance(v[:-1], dt, p), returns, dt, p)[0]
        return (bracket - p.rho * step.variance_shocks(v, dt, p)) / pt.sqrt(1 - p.rho**2)

    def score(self, shock: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        return normal_score(shock, p.return_df)


def _stretch(square: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """Hill's factor g(w^2), where the score is w g; and the score's derivative in w."""
    b, y = 48 * (df - 0.5) ** 2, square
    top, bottom = ((0.4 * y + 3.3) * y + 24) * y + 85.5, b + 0.8 * y * y + 100
    factor = 1 + (y + 3 - top / bottom) / b
    slope = 1 - ((1.2 * y + 6.6) * y + 24 - 1.6 * y * top / bottom) / bottom
    return factor, factor + 2 * y * slope / b


def normal_score(shock: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """The normal quantile at the rank of a Student-t shock of variance 1, and its derivative."""
    x = shock**2 / (df - 2) + 1e-14
    gain = pt.sqrt((df - 0.5) / (df - 2) * pt.log1p(x) / x)
    factor, slope = _stretch((gain * shock) ** 2, df)
    return gain * shock * factor, slope * (df - 0.5) / ((df - 2) * (1 + x) * gain)


def student_t_shock(score: Tensor, df: Tensor) -> Tensor:
    """The inverse of `normal_score`."""
    w = score
    for _ in range(4):
        factor, slope = _stretch(w**2, df)
        w -= (w * factor - score) / slope
    return pt.sign(w) * pt.sqrt((df - 2) * pt.expm1(w**2 / (df - 0.5)))


def _draw_t(
    mean: Tensor, root: Tensor, lean: Tensor, own: Tensor, df: Tensor, size: Tensor
) -> Tensor:
    return mean + root * student_t_shock(pm.Normal.dist(lean, own, size=size), df)


def _logp_t(
    value: Tensor, mean: Tensor, root: Tensor, lean: Tensor, own: Tensor, df: Tensor
) -> Tensor:
    score, slope = normal_score((value - mean) / root, df)
    return pm.logp(pm.Normal.dist(lean, own), score) + pt.log(slope / root)
