"""The change of variables under which NUTS sees a variance path as independent normals.

It is the simulation smoother of `kernels.paths.smoother`, run at the current parameters around a
reference path. The posterior is exact whatever the reference; a poor one only slows the sampler.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property, singledispatch
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms

from custom_ops import Smooth, SmoothPair
from custom_ops.kernels.paths import DIAGONAL, EVIDENCE_COLUMNS, LINEAR
from zoo.backend import (
    FittedTransform,
    Tensor,
    at_start,
    flatten,
    frozen,
    log_terms,
    sources_of,
    substitute,
    unflatten,
)
from zoo.equations import POSITIVE, REAL, Interval, Parameter, Values, constants
from zoo.equations.observations import Observation
from zoo.equations.transitions import (
    Exact,
    LogEuler,
    Matched,
    MatchedPair,
    MatchedWithJumps,
    Transition,
)
from zoo.transport._coordinates import Coordinate, Geometry
from zoo.transport._evidence import (
    Cut,
    Evidence,
    Likelihood,
    PairReference,
    Reference,
    Witness,
    groups_in,
)
from zoo.transport._whitening import CovarianceCoordinate

# A transition's steps as the smoother takes them: a, b, c and d of `kernels.paths.steps`.


type Step = Callable[..., tuple[Tensor, Tensor]]
"""A function like `Transition.step_given_return`."""

_NUDGE = 1e-4


class Around(NamedTuple):
    """The reference path at the start of each step, and the step's return."""

    x: Tensor
    """The smoother's coordinate."""
    v: Tensor
    returns: Tensor
    known: Tensor
    """1 if the step has a return, else 0."""
    dt: Tensor

    def given(self, factor: float = 1.0) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments of `Transition.step_given_return`, from a multiple of the reference."""
        return self.v if factor == 1 else self.v * factor, self.returns, self.known, self.dt


@singledispatch
def steps_in_logs(transition: Transition, at: Around, p: Values) -> list[Tensor]:
    """For a path that moves in log v."""
    mean, variance = transition.log_step_given_return(*at.given(), p)
    nudged = transition.log_step_given_return(*at.given(np.exp(_NUDGE)), p)
    slope, growth = (nudged[0] - mean) / _NUDGE, pt.log(variance / nudged[1]) / _NUDGE
    return [mean - slope * at.x, slope, pt.exp(-growth * at.x) / variance, growth]


@steps_in_logs.register
def _in_closed_form(transition: LogEuler, at: Around, p: Values) -> list[Tensor]:
    # Every variance has one speed. The slope leaves out the return's drift. The fused kernel,
    # `loglinear_returns`, has the same steps.
    drift, diffusion = transition.law.log_motion(at.x, p)
    drift_time, shock_time = transition.times(at.dt, p)
    sd = diffusion * pt.sqrt(shock_time)
    surprise = at.returns - transition.return_law.drift(at.v, at.dt, p)
    standard = surprise * (at.known / pt.sqrt(at.v * at.dt))
    shock, steepness = transition.return_law.score(standard, p)
    slope = 1 - transition.law.speed(0.04, p) * drift_time - p.rho * sd / 2 * (steepness * standard)
    mean = at.x + drift * drift_time + p.rho * sd * shock
    precision = 1 / ((1 - at.known * p.rho**2) * sd**2)
    return [mean - slope * at.x, slope, precision, pt.zeros_like(at.x)]


def rooted_steps(
    transition: Transition, at: Around, p: Values, step: Step | None = None
) -> list[Tensor]:
    """For a path that moves in its volatility. A `step` replaces the transition's own."""
    step = step or transition.step_given_return
    mean, variance = step(*at.given(), p)
    nudged = step(*at.given(np.exp(_NUDGE)), p)[0]
    change = (nudged - mean) / np.expm1(_NUDGE)
    floor = _floor(transition, variance, at, p)
    return [mean - change, change / at.v, (variance - floor) / at.v, floor]


@singledispatch
def _floor(transition: Transition, variance: Tensor, at: Around, p: Values) -> Tensor:
    """What is left of the `variance` of `step_given_return` if the step starts from zero."""
    return pt.zeros_like(at.v)


@_floor.register
def _matched_floor(transition: Matched, variance: Tensor, at: Around, p: Values) -> Tensor:
    from_zero, from_v = (transition.law.rough_moments(x, at.dt, p)[1] for x in (1e-9 * at.v, at.v))
    return variance * pt.minimum(from_zero / from_v, 1)


@_floor.register
def _exact_floor(transition: Exact, variance: Tensor, at: Around, p: Values) -> Tensor:
    return transition.step_given_return(pt.zeros_like(at.v), at.returns, at.known, at.dt, p)[1]


# The change of variables under which NUTS sees a variance path as independent normals.


# The rows of a smoother's main array. The evidence follows them.
_X, _V, _V_X, _LINEAR, _DIAGONAL, _RETURNS, _KNOWN, _EVIDENCE = range(8)
_MOST_FOLLOWED = 32  # elements of one tensor: each costs a row as long as the path


class BaseSmoother(FittedTransform):
    """The transform of a path. The Laplace approximation fills its arrays.

    The steps are computed at the current parameters. The evidence of the observations is tabulated
    in them, so that options are priced only once per gradient. The rest is constant.

    The path's observations are added after it. A transform sees only its variable's inputs, so the
    path takes the `earlier` random variables as further ones. What the observations compute from
    those, the smoother computes too, and follows. What depends on a later variable it holds at the
    Laplace approximation's value.

    Parameters
    ----------
    rough
        By date, the variances that the Laplace approximation starts from.
    terms
        The tensors that the path's own distribution uses, by name.
    coordinates
        Of any of those that the evidence should follow in a way of their own.

    Attributes
    ----------
    path
        Its variable.
    inputs
        That variable's: the terms, and the earlier random variables.
    returns
        Of each step, or NaN.
    p
        The inputs, and the tensors that the observations use.
    coordinates
        Those of them that the evidence follows.
    shapes
        The shapes of those, then of any other random ones, which stay at the Laplace
        approximation's values.
    """

    name = "smooth"
    path: Tensor

    def __init__(
        self,
        transition: Transition,
        geometry: Geometry,
        rough: pd.Series,
        dt: Tensor,
        terms: Mapping[str, Tensor],
        earlier: Sequence[Tensor] = (),
        coordinates: Sequence[Coordinate] = (),
    ) -> None:
        self.transition, self.dt, self.returns = transition, dt, pd.Series(np.nan, rough.index[1:])
        self.rough = rough_factors(rough) if transition.law.factors else rough
        self.is_rooted = geometry.square_root_like and not transition.in_logs
        self._earlier = {f"earlier{i}": rv for i, rv in enumerate(earlier)}
        self.p = self.inputs = Values(**terms, **self._earlier)
        self.coordinates, self.witnesses = list(coordinates), list[Witness]()
        self._given = {each.parameter.name: each for each in coordinates}
        self._observations, self._explained = list[Witness](), set[Tensor]()
        # What the blocks have named, and what of it the observations' evidence should follow.
        self._told, self._domains = vars(constants({"mu": 0, "rho": 0})), dict[str, Interval]()
        self._computed, self.shapes = dict(self._told), dict[str, tuple[int, ...]]()
        self._values = pytensor.shared(np.zeros(0), "smoother_values", shape=(None,))
        self._arrays = self._allocate()

    def take_returns(
        self, variable: Tensor, returns: pd.Series, transition: Transition, p: Values
    ) -> None:
        """Let the steps lean on these returns, whose law has the parameters p."""
        self.transition, self.returns = transition, returns
        self._told |= vars(p)
        self._explained.add(variable)

    def take_observation(
        self, variable: Tensor, observation: Observation, p: Values, positive: Collection[str] = ()
    ) -> None:
        """Add an observation whose shocks are known, and which uses the tensors p."""
        self._observations.append(observation)
        self._told |= vars(p)
        self._domains |= {name: POSITIVE if name in positive else REAL for name in vars(p)}
        self._explained.add(variable)

    def survey(self, model: pm.Model, starts: Mapping[Tensor, np.ndarray]) -> None:
        """Learn what the finished model observes. `starts` has a value for each of its paths."""
        self.witnesses, told, domains = list(self._observations), dict(self._told), self._domains
        for likelihood, parts in self._other_likelihoods(model):
            self.witnesses.append(likelihood)
            told |= parts
            logged = {name: model.rvs_to_transforms.get(x) for name, x in parts.items()}
            domains = domains | {
                name: POSITIVE if isinstance(x, type(transforms.log)) else REAL
                for name, x in logged.items()
            }
        self.p = Values(**told | vars(self.inputs))
        free, inputs = set(model.free_RVs), set(vars(self.inputs).values())
        sources = {name: set(sources_of([x], free)) for name, x in vars(self.p).items()}
        self._computed = {
            name: frozen(x, free)
            for name, x in told.items()
            if sources[name] <= inputs and name not in vars(self.inputs)
        }
        random = {x: y for x, y in vars(self.p).items() if sources[x] and x not in self._given}
        found = at_start(model, list(random.values()), starts) if random else []
        values = dict(zip(random, found, strict=True))
        self.coordinates = list(self._given.values()) + [
            _coordinate(name, domain, values[name])
            for name, domain in domains.items()
            if name in values and name in self._computed and _can_follow(values[name])
        ]
        self.shapes = {each.parameter.name: each.parameter.shape for each in self.coordinates}
        self.shapes |= {name: x.shape for name, x in values.items()}
        start = values | {name: each.start() for name, each in self._given.items()}
        self.hold(np.hstack([[], *(start[name].ravel() for name in self.shapes)]))

    def hold(self, values: np.ndarray) -> None:
        """Take note of the Laplace approximation's values of what `shapes` names."""
        self._values.set_value(values)

    def _other_likelihoods(self, model: pm.Model) -> Iterator[tuple[Likelihood, dict[str, Tensor]]]:
        """What else the model observes of the path, with the tensors that each uses beside it."""
        others = [
            x
            for x in model.observed_RVs + model.potentials
            if x not in self._explained and self.path in sources_of([x], model.free_RVs)
        ]
        if not others:
            return
        inputs = {rv: rv.type() for rv in model.free_RVs}
        terms, back = log_terms(model, inputs), {x: rv for rv, x in inputs.items()}
        for i, variable in enumerate(others):
            cut = Cut.of(terms[variable.name], inputs[self.path], back, f"other{i}")
            parts = {name: substitute(x, back) for name, x in cut.parts.items()}
            yield Likelihood(cut), parts

    def _allocate(self) -> list[Tensor]:
        raise NotImplementedError

    def arguments(self, dt: Tensor, p: Values) -> list[Tensor]:
        """Those of the kernel's arguments that follow the parameters."""
        raise NotImplementedError

    def _run(self, arguments: list[Tensor], given: Tensor, inverse: bool) -> list[Tensor]:
        raise NotImplementedError

    @property
    def has_daily_gains(self) -> bool:
        """Whether the evidence's precision follows the parameters in its own way on each date."""
        return False

    @property
    def _groups(self) -> int:
        return sum(map(groups_in, self.witnesses))

    @property
    def _width(self) -> int:
        return sum(each.parameter.size for each in self.coordinates) + 1

    def arrays(self) -> list[Tensor]:
        return [*self._arrays, self._values]

    def of_reference(self, v: Tensor, p: Values) -> dict[Tensor, Tensor]:
        """Any further arrays, which start at 0, and how each is filled from the reference path."""
        return {}

    def features(self, p: Values) -> tuple[Tensor, Tensor]:
        """1 and the coordinates; 1 and their levels."""
        coordinates = [c.identified(p) for c in self.coordinates]
        levels = [c.level(x) for c, x in zip(self.coordinates, coordinates, strict=True)]
        return flatten([1.0, *coordinates]), flatten([1.0, *levels])

    def _shares(self, gains: Tensor, p: Values) -> tuple[Tensor, Tensor]:
        """The weights of all the evidence's slopes, and of each group's precision."""
        coordinates, levels = self.features(p)
        weights = pt.exp((gains.reshape((self._groups, self._width)) * coordinates).sum(axis=1))
        return (weights[:, None] * levels).ravel(), weights

    def _parameters(self, inputs: Sequence[Tensor]) -> Values:
        p = dict(zip(vars(self.inputs), inputs, strict=True))
        given = {x: p[name] for name, x in self._earlier.items()}
        held = unflatten(self._values, vars(self.p), self.shapes)
        computed = {name: substitute(x, given) for name, x in self._computed.items()}
        return Values(**held | computed | p)

    def _smooth(self, given: Tensor, inputs: Sequence[Tensor], inverse: bool) -> list[Tensor]:
        self.ready()
        _, dt, *parameters = inputs
        return self._run(self.arguments(dt, self._parameters(parameters)), given, inverse)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._smooth(value, inputs, inverse=False)[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._smooth(value, inputs, inverse=False)[1][0]

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._smooth(value, inputs, inverse=True)[0]


def _can_follow(value: np.ndarray) -> bool:
    return value.dtype.kind == "f" and value.size <= _MOST_FOLLOWED


def _coordinate(name: str, domain: Interval, value: np.ndarray) -> Coordinate:
    labels = ("", ("",) * value.size) if value.ndim else None
    return Coordinate(Parameter(name, "", domain, 0.0, labels=labels), domain)


def rough_factors(rough: pd.Series) -> pd.DataFrame:
    """A fast and a slow part of it. The slow one is half of a level that the path keeps above."""
    slow = rough.rolling(43, 1, center=True).min().rolling(43, 1, center=True).mean() / 2
    return pd.DataFrame({"fast": rough - slow, "slow": slow})


class Smoother(BaseSmoother):
    """That of one factor."""

    ndim_supp = 1

    @property
    def has_daily_gains(self) -> bool:
        """Under a large covariance, that depends on which buckets a date has."""
        return any(isinstance(each, CovarianceCoordinate) for each in self.coordinates)

    def _allocate(self) -> list[Tensor]:
        # Only two arrays: nutpie's compile time grows steeply with their number.
        return [
            pytensor.shared(np.zeros((0, 0)), "smoother_rows", shape=(None, None)),
            pytensor.shared(np.zeros(0), "smoother_scalars", shape=(None,)),
        ]

    @property
    def _rows(self) -> Tensor:
        return self._arrays[0]

    @property
    def _scalars(self) -> Tensor:
        return self._arrays[1]

    def zero(self) -> Tensor:
        return pt.zeros_like(self._rows[_X])

    def set(self, reference: Reference, rest: np.ndarray, evidence: Sequence[Evidence]) -> None:
        """Store the reference, the constant linear and diagonal terms, and the observations."""
        if not evidence:
            empty = np.zeros((self._width + 2, len(reference.v)))
            gains = empty[2:] if self.has_daily_gains else empty[2:, 0]
            evidence = [Evidence(gains, empty[2:], empty[:2])] * self._groups
        parts = [each.slopes for each in evidence]
        parts += [each.precision[i : i + 1] for i in range(2) for each in evidence]
        scalars = [np.array([reference.bend])]
        (parts if self.has_daily_gains else scalars).extend(each.gains for each in evidence)
        returns = np.pad([self.returns.fillna(0), self.returns.notna()], [(0, 0), (0, 1)])
        self._rows.set_value(np.concatenate([reference.rows, rest, returns, *parts]))
        self._scalars.set_value(np.concatenate(scalars))

    def _evidence(self, p: Values) -> list[Tensor]:
        bands = [self._rows[_LINEAR], self._rows[_DIAGONAL], self.zero()]
        if not self._groups:
            return bands
        if self.has_daily_gains:
            return [x + more for x, more in zip(bands, self._daily_evidence(p), strict=True)]
        of_slopes, weights = self._shares(self._scalars[1:], p)
        shares, row = [of_slopes, weights, weights], _EVIDENCE
        for i, count in enumerate([self._groups * self._width, self._groups, self._groups]):
            bands[i] += (shares[i][:, None] * self._rows[row : row + count]).sum(axis=0)
            row += count
        return bands

    def _daily_evidence(self, p: Values) -> list[Tensor]:
        (coordinates, levels), groups, width = self.features(p), self._groups, self._width
        precisions = _EVIDENCE + groups * width
        bands = [self.zero()] * 3
        for group in range(groups):
            slopes = self._rows[_EVIDENCE + group * width :][:width]
            gains = self._rows[precisions + 2 * groups + group * width :][:width]
            weights = pt.exp(coordinates @ gains)
            # This keeps the precision positive definite.
            between = pt.sqrt(weights * pt.concatenate([weights[:1], weights[:-1]]))
            bands[0] += weights * (levels @ slopes)
            bands[1] += weights * self._rows[precisions + group]
            bands[2] += between * self._rows[precisions + groups + group]
        return bands

    def arguments(self, dt: Tensor, p: Values) -> list[Tensor]:
        """The kernel's arguments from g to first."""
        x, v, returns, known = (self._rows[i][:-1] for i in (_X, _V, _RETURNS, _KNOWN))
        laws = self._step_laws(Around(x, v, returns, known, dt), p)
        start_mean, start_sd = self.transition.law.start(p)
        log_slope = self._rows[_V_X, 0] / self._rows[_V, 0]
        first = [(start_mean - pt.log(self._rows[_V, 0])) / log_slope, (log_slope / start_sd) ** 2]
        return [*self._evidence(p), pt.stack(laws), pt.stack(first)]

    def _step_laws(self, at: Around, p: Values) -> list[Tensor]:
        steps = rooted_steps if self.is_rooted else steps_in_logs
        return steps(self.transition, at, p)

    def _run(self, arguments: list[Tensor], given: Tensor, inverse: bool) -> list[Tensor]:
        return Smooth(inverse)(*arguments, given, self._rows[:_LINEAR], self._scalars[:1])


# The smoother of a path that may jump.


class JumpSmoother(Smoother):
    """Each step is calm or jumps in the shares that the Laplace approximation found for it.

    One normal law for all steps would be too wide on calm dates, and would fight each jump.
    """

    transition: MatchedWithJumps

    @cached_property
    def _chances(self) -> Tensor:
        return pytensor.shared(np.zeros(len(self.returns)), "smoother_chances")

    def arrays(self) -> list[Tensor]:
        return [*super().arrays(), self._chances]

    def of_reference(self, v: Tensor, p: Values) -> dict[Tensor, Tensor]:
        step, returns = self.transition, pt.constant(self.returns.fillna(0).to_numpy())
        with_return = step.return_law.jumps_given(step, v, returns, self.dt, p).chance
        origins = step.origins(v, self.dt, p)
        without = pt.sigmoid(origins.jumped - origins.calm)
        return {self._chances: pt.switch(self.returns.notna().to_numpy(), with_return, without)}

    def _step_laws(self, at: Around, p: Values) -> list[Tensor]:
        def blend(*given: Any) -> tuple[Tensor, Tensor]:
            calm, jumped = self.transition.branches(*given)
            of_calm, of_jump = (1 - self._chances) / calm.variance, self._chances / jumped.variance
            precision = of_calm + of_jump
            return (of_calm * calm.mean + of_jump * jumped.mean) / precision, 1 / precision

        return rooted_steps(self.transition, at, p, blend)


# The smoother of two square-root factors. `kernels.paths.pair_smoother` has the method.


# The columns of its main array: the kernel's reference, each step's return, and constant evidence.
_LEADER, _PAIR_RETURNS, _PAIR_KNOWN, _REST = range(2, 6)


class PairSmoother(BaseSmoother):
    """The transform of a path with the axes (date, factor)."""

    ndim_supp = 2
    transition: MatchedPair

    def _allocate(self) -> list[Tensor]:
        """The main array, the evidence's slopes and its precision, and the bends and gains."""
        shapes = [(None, _REST + EVIDENCE_COLUMNS), (None, None), (None, None), (None,)]
        names = "smoother_dates", "smoother_slopes", "smoother_blocks", "smoother_scalars"
        return [
            pytensor.shared(np.zeros([n or 0 for n in shape]), name, shape=shape)
            for name, shape in zip(names, shapes, strict=True)
        ]

    def zero(self) -> Tensor:
        return pt.zeros_like(self._arrays[0][:, :_LEADER])

    def set(self, reference: PairReference, rest: np.ndarray, evidence: Sequence[Evidence]) -> None:
        """Store the reference, the constant evidence as the kernel takes it, and the rest."""
        size = len(reference.v)
        if not evidence:
            slopes, precision = np.zeros((self._width, 2 * size)), np.zeros((2, 4 * size))
            evidence = [Evidence(np.zeros(self._width), slopes, precision)] * self._groups
        returns = np.pad([self.returns.fillna(0), self.returns.notna()], [(0, 0), (0, 1)])
        blocks = [each.precision.reshape(2, size, 4).swapaxes(0, 1) for each in evidence]
        values = [
            np.c_[reference.table, returns.T, rest],
            np.reshape([each.slopes for each in evidence], (-1, 2 * size)),
            np.reshape(blocks, (-1, 8 * size)),
            np.concatenate([reference.bends, *(each.gains for each in evidence)]),
        ]
        for array, value in zip(self._arrays, values, strict=True):
            array.set_value(value)

    def _evidence(self, p: Values) -> Tensor:
        table, slopes, blocks, scalars = self._arrays
        mean, sd = self.transition.law.start(p)
        first = table[0, :_LEADER]
        precision = 1 / (first * sd) ** 2
        pull = precision * first * (mean - pt.log(first))
        of_start = pt.concatenate([pull, precision[:1], pt.zeros(2), precision[1:]])
        evidence = table[:, _REST:][0, LINEAR : DIAGONAL + 4].inc(of_start)
        if not self._groups:
            return evidence
        of_slopes, of_blocks = self._shares(scalars[2:], p)
        linear = (of_slopes[:, None] * slopes).sum(axis=0).reshape((-1, 2))
        square = (of_blocks[:, None] * blocks).sum(axis=0).reshape((-1, 8))
        return evidence + pt.concatenate([linear, square], axis=1)

    def _laws(self, dt: Tensor, p: Values) -> Tensor:
        """As `kernels.paths.pair_steps` has them."""
        law, table = self.transition.law, self._arrays[0][:-1]
        given = table[:, :_LEADER], table[:, _PAIR_RETURNS], table[:, _PAIR_KNOWN]
        surprise, shown = self.transition.surprise(*given, dt, p)

        # A step is normal in the volatility, so one that rises far is wider than its start says.
        rises = pt.maximum(self._arrays[0][1:, :_LEADER] - table[:, :_LEADER], 0)

        def coefficients(rise: Tensor, part: Values) -> list[Tensor]:
            (a, from_zero), (mean, from_one) = (law.each.moments(x, dt, part) for x in (0.0, 1.0))
            tightness, kick = 1 / part.sigma**2, part.rho * part.sigma * surprise
            c, d = (from_one - from_zero) * tightness, from_zero * tightness
            lean, left = part.rho / part.sigma, 1 - shown * part.rho**2
            return [a, mean - a, c, d + c * rise, kick, tightness + 0 * dt, lean + 0 * dt, left]

        pairs = zip(*starmap(coefficients, law.split(rises, p)), strict=True)
        return pt.stack([*(x for pair in pairs for x in pair), shown]).T

    def arguments(self, dt: Tensor, p: Values) -> list[Tensor]:
        return [self._evidence(p), self._laws(dt, p)]

    def _run(self, arguments: list[Tensor], given: Tensor, inverse: bool) -> list[Tensor]:
        table, *_, scalars = self._arrays
        return SmoothPair(inverse)(*arguments, given, table[:, :_PAIR_RETURNS], scalars[:2])


def smoother_for(transition: Transition) -> type[BaseSmoother]:
    """The smoother of a path that takes these steps."""
    kinds = {MatchedWithJumps: JumpSmoother, MatchedPair: PairSmoother}
    return kinds.get(type(transition), Smoother)
