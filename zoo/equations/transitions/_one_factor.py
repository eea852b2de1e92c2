"""The transitions of one factor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy

from custom_ops import (
    DrawReturns,
    DrawVariances,
    LogNormalMass,
    MatchedShocks,
    MatchedVariances,
    ReturnLogp,
    VarianceLogp,
)
from custom_ops.kernels.paths import shape_table
from zoo.backend import Tensor
from zoo.equations._checks import DRAWS, Posterior
from zoo.equations._priors import Values
from zoo.equations.dynamics import faded_time, log_moments
from zoo.equations.transitions._returns import Kept, normal_rank, score_at
from zoo.equations.transitions._transition import Around, Transition, normal_quantile

# The default steps: positive, with the law's own conditional mean and variance.


class _WithMoments(Transition):
    """A step whose next variance has the law's `moments`.

    Given the path the return is normal. Its variance is the mean of the step's two ends, and its
    leverage is in proportion to the surprise in the variance, as both are in continuous time. With
    the variance at the start alone, a return would pin `mu` wherever the path nears zero. With
    that expected over the step, a huge `sigma` could pass for fat tails.

    Student-t returns need a normal innovation for their mean to be right, so they keep the equation
    of `Transition`, with the variance expected over the step.
    """

    averages_ends = True

    def next_mean(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return self.dynamics.moments(v, dt, p)[0]

    def return_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return (v + self.next_mean(v, dt, p)) / 2

    def _rough_return_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return (v + self.dynamics.rough_moments(v, dt, p)[0]) / 2

    def given_path(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        slope, surprise = self.leverage(v, dt, p)
        return (v[:-1] + v[1:]) / 2, slope * surprise

    def leverage(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """Each return's slope on the surprise in the variance, and that surprise."""
        mean, variance = self.dynamics.moments(v[:-1], dt, p)
        return p.rho * pt.sqrt((v[:-1] + mean) / 2 * dt / variance), v[1:] - mean


class Matched(_WithMoments):
    """The step of `kernels.paths.matched_step`, which has a square-root law's skewness."""

    reaches_zero = True

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        mean, variance = self.dynamics.rough_moments(v, dt, p)
        return mean, pt.sqrt(variance)

    def _shocks(self, v: Tensor, dt: Tensor, p: Values) -> list[Tensor]:
        return MatchedShocks()(v[1:], *self.dynamics.moments(v[:-1], dt, p), shape_table())

    def variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return self._shocks(v, dt, p)[0]

    def _log_scale(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return -self._shocks(v, dt, p)[1]

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        arrays = map(pt.atleast_1d, (normal_quantile(uniform), *self.dynamics.moments(v, dt, p)))
        v_next = MatchedVariances()(*arrays, shape_table())
        return v_next if v.ndim else v_next[0]

    def floor_share(self, at: Around, p: Values) -> Tensor:
        from_zero, from_v = (
            self.dynamics.rough_moments(x, at.dt, p)[1] for x in (1e-9 * at.v, at.v)
        )
        return pt.minimum(from_zero / from_v, 1)


class Lognormal(_WithMoments):
    """A lognormal step. It has twice that skewness, as a diffusion in proportion to v does."""

    in_logs = True

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        return log_moments(*self.dynamics.rough_moments(v, dt, p))

    def variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        mean, sd = log_moments(*self.dynamics.moments(v[:-1], dt, p))
        return (pt.log(v[1:]) - mean) / sd

    def _log_scale(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return pt.log(log_moments(*self.dynamics.moments(v[:-1], dt, p))[1] * v[1:])

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        mean, sd = log_moments(*self.dynamics.moments(v, dt, p))
        return pt.exp(mean + sd * normal_quantile(uniform))


# The papers' Euler steps of the variance.


class Euler(Transition):
    """``v' = v + drift dt + diffusion sqrt(dt) e1``, conditioned on v' > 0.

    The condition gives e1 a positive mean near zero variance. That adds a drift to the variance
    and, through the leverage, to the price.
    """

    adds_drift = True

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        return v + self.dynamics.drift(v, p) * dt, self.dynamics.diffusion(v, p) * pt.sqrt(dt)

    def _log_scale(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        mean, sd = self._step(v[:-1], dt, p)
        return pt.log(sd * pt.erfc(mean / sd * -(0.5**0.5)) / 2)

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        mean, sd = self._step(v, dt, p)
        return mean + sd * 2**0.5 * pt.erfcinv((1 - uniform) * pt.erfc(mean / sd * -(0.5**0.5)))

    def variance_scores(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        mean, sd = self._step(v[:-1], dt, p)
        above = pt.erfc((v[1:] - mean) / sd * 0.5**0.5) / pt.erfc(mean / sd * -(0.5**0.5))
        return -score_at(above)

    def next_mean(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return self._step(v, dt, p)[0] + self.added_drifts(v, dt, p)[0] * dt

    def added_drifts(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        mean, sd = self._step(v, dt, p)
        mean_shock = np.sqrt(2 / np.pi) / pt.erfcx(mean / sd * -(0.5**0.5))
        return sd * mean_shock / dt, p.rho * pt.sqrt(v / dt) * mean_shock


# A normal law that is cut to the range from zero to an upper end.


class TruncatedNormal(NamedTuple):
    """Each field is a vector. The first two are the mean and variance before the cut."""

    centre: Tensor
    spread: Tensor
    top: Tensor

    def _ends(self) -> tuple[Tensor, Tensor]:
        sd = pt.sqrt(self.spread)
        return -self.centre / sd, (self.top - self.centre) / sd

    def log_mass(self) -> Tensor:
        """The log of the probability that the cut keeps."""
        return LogNormalMass()(*self._ends())[0]

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance. They have no gradient."""
        low, high = self._ends()
        slopes = LogNormalMass()(low, high)[1]
        shift = -(slopes[0] + slopes[1])
        share = 1 - low * slopes[0] - high * slopes[1] - shift**2
        return self.centre + pt.sqrt(self.spread) * shift, self.spread * pt.clip(share, 0, 1)

    def at_rank(self, uniform: Tensor) -> Tensor:
        """A quantile. If the centre is over 37 standard deviations above the top, it is the top."""
        low, high = map(normal_rank, self._ends())
        score = score_at(low + uniform * (high - low))
        return pt.clip(self.centre + pt.sqrt(self.spread) * score, 0, self.top)

    def given(self, surprise: Tensor, slope: Tensor, noise: Tensor) -> "TruncatedNormal":
        """The law once ``slope x`` is seen with normal noise of that variance.

        The `surprise` is what was seen, less ``slope centre``.
        """
        total = slope**2 * self.spread + noise
        centre = self.centre + slope * self.spread * surprise / total
        return TruncatedNormal(centre, self.spread * noise / total, self.top)


# Steps for a law whose log variance has a linear drift and a constant diffusion.


class LogEuler(Transition):
    """Euler steps of log v, which need no conditioning."""

    in_logs = True

    def times(self, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """What the drift, and the square of the diffusion, are multiplied by."""
        return dt, dt

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        drift, diffusion = self.dynamics.log_motion(pt.log(v), p)
        drift_time, shock_time = self.times(dt, p)
        return pt.log(v) + drift * drift_time, diffusion * pt.sqrt(shock_time)

    def _log_scale(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return pt.log(self._step(v[:-1], dt, p)[1] * v[1:])

    def draw(self, uniform: Tensor, dt: Tensor, v: Tensor, p: Values) -> Tensor:
        mean, sd = self._step(v, dt, p)
        return pt.exp(mean + sd * normal_quantile(uniform))

    def steps_in_logs(self, x: Tensor, at: Around, p: Values) -> list[Tensor]:
        # Every variance has one speed. The slope leaves out the return's drift. The fused kernel,
        # `loglinear_returns`, has the same steps.
        drift, diffusion = self.dynamics.log_motion(x, p)
        drift_time, shock_time = self.times(at.dt, p)
        sd = diffusion * pt.sqrt(shock_time)
        surprise = at.returns - self.return_distribution.drift(at.v, at.dt, p)
        standard = surprise * (at.known / pt.sqrt(at.v * at.dt))
        shock, steepness = self.return_distribution.score(standard, p)
        slope = (
            1 - self.dynamics.speed(0.04, p) * drift_time - p.rho * sd / 2 * (steepness * standard)
        )
        mean = x + drift * drift_time + p.rho * sd * shock
        precision = 1 / ((1 - at.known * p.rho**2) * sd**2)
        return [mean - slope * x, slope, precision, pt.zeros_like(x)]


class OrnsteinUhlenbeck(LogEuler):
    """The law's own lognormal step of the variance, which is exact for any length."""

    def times(self, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        speed = self.dynamics.speed(0.04, p)
        drift_time = faded_time(speed, dt)
        return drift_time, drift_time * (1 - speed * drift_time / 2)


# Heston's exact transition (Lamoureux and Paseka, 2009).


_SEEDS = 2**53


class Exact(Transition):
    """The paper's equation 39, as the law of the next variance times that of the return given both.

    The step's mean and standard deviation serve only the sampler's approximations.
    """

    is_exact = reaches_zero = averages_ends = has_own_returns = True
    has_return_scores = False

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        mean, variance = self.dynamics.moments(v, dt, p)
        return mean, pt.sqrt(variance)

    def variance_scores_in(self, fit: Posterior) -> np.ndarray:
        """From the noncentral chi-square distribution, which PyTensor lacks."""
        draws, dt = fit.draws(DRAWS), fit.steps
        v, (kappa, theta, sigma) = (
            draws["v"],
            (draws[x][:, None] for x in ("kappa", "theta", "sigma")),
        )
        unit = -np.expm1(-kappa * dt) * sigma**2 / (4 * kappa)
        degrees, centre = 4 * kappa * theta / sigma**2, v[:, :-1] * np.exp(-kappa * dt) / unit
        rank = scipy.stats.ncx2.cdf(v[:, 1:] / unit, degrees, centre)
        return scipy.special.ndtri(np.clip(rank, 1e-15, 1 - 1e-15))

    def step_logp(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return VarianceLogp()(v[1:], v[:-1], dt, pt.stack([p.kappa, p.theta, p.sigma]))[0]

    def simulate_path(
        self, rng: Tensor, first: Tensor, dt: Tensor, p: Values, by_step: Sequence[str] = ()
    ) -> tuple[Tensor, Tensor]:
        rng, seed = pt.random.integers(0, _SEEDS, size=1, rng=rng, return_next_rng=True)
        path = DrawVariances()(seed, first[None], dt, pt.stack([p.kappa, p.theta, p.sigma]))
        return rng, pt.maximum(path, 1e-300)

    def next_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        scale = -pt.expm1(-p.kappa * dt) * p.sigma**2 / (2 * p.kappa)
        count = pm.Poisson.dist(v * pt.exp(-p.kappa * dt) / scale)
        return scale * pm.Gamma.dist(2 * p.kappa * p.theta / p.sigma**2 + count, 1.0)

    def returns(self, v: Tensor, dt: Tensor, p: Values, kept: Kept) -> Tensor:
        inputs = (
            v[1:][kept],
            v[:-1][kept],
            dt[kept],
            pt.stack([p.mu, p.kappa, p.theta, p.sigma, p.rho]),
        )
        return pm.CustomDist.dist(
            *inputs, dist=_draw, logp=_logp, size=inputs[0].shape, class_name="ExactReturns"
        )

    def step_given_return(
        self, v: Tensor, returns: Tensor, known: Tensor, dt: Tensor, p: Values
    ) -> tuple[Tensor, Tensor]:
        (mean, sd), gone = self._step(v, dt, p), -pt.expm1(-p.kappa * dt)
        integral = p.theta * dt + (v - p.theta) * gone / p.kappa
        cross = p.rho * p.sigma * ((v - p.theta) * (1 - gone) * dt + p.theta * gone / p.kappa)
        slope = known * cross / integral
        return mean + slope * (returns - p.mu * dt + integral / 2), sd**2 - slope * cross

    def floor_share(self, at: Around, p: Values) -> Tensor:
        return self.step_around(at.scaled(0.0), p)[1] / self.step_around(at, p)[1]


def _draw(v_next: Tensor, v: Tensor, dt: Tensor, parameters: Tensor, size: Tensor) -> Tensor:
    seed = pm.Uniform.dist(0, float(_SEEDS), size=1).astype("int64")
    return DrawReturns()(seed, v_next, v, dt, parameters)


def _logp(value: Tensor, v_next: Tensor, v: Tensor, dt: Tensor, parameters: Tensor) -> Tensor:
    density = ReturnLogp()(value, v_next, v, dt, parameters)[0]
    return pt.switch(pt.isnan(density), -np.inf, density)


# The step of a variance that never moves.


class Unmoving(Transition):
    """Normal returns, and a variance that stays where it is."""

    is_exact = has_own_returns = True

    def _step(self, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        return v, pt.zeros_like(v)

    def variance_shocks(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return pt.zeros_like(dt)

    def simulate_path(
        self, rng: Tensor, first: Tensor, dt: Tensor, p: Values, by_step: Sequence[str] = ()
    ) -> tuple[Tensor, Tensor]:
        return rng, first + pt.zeros_like(dt)

    def next_variance(self, v: Tensor, dt: Tensor, p: Values) -> Tensor:
        return v.copy()

    def returns(self, v: Tensor, dt: Tensor, p: Values, kept: Kept) -> Tensor:
        mean, sd = (p.mu - p.theta / 2) * dt[kept], pt.sqrt(p.theta * dt[kept])
        # An Op of its own, unlike that of pm.Normal, can carry the model's specification.
        return pm.CustomDist.dist(mean, sd, dist=_normal, size=mean.shape, class_name="Returns")

    def return_scores(self, v: Tensor, returns: Tensor, dt: Tensor, p: Values) -> Tensor:
        return self.return_distribution.innovation(p.theta, returns, dt, p)[0]


def _normal(mean: Tensor, sd: Tensor, size: Tensor) -> Tensor:
    return pm.Normal.dist(mean, sd, size=size)


# The steps that suit any drift and diffusion.


GENERAL_STEPS = {"matched": Matched, "lognormal": Lognormal, "euler": Euler}


def default_step(power: float) -> str:
    """A short step's skewness is in proportion to the diffusion's power: 1/2 or 1 is the nearer."""
    return "matched" if power < 0.75 else "lognormal"
