"""The change of variables under which NUTS sees a variance path as independent normals.

It is a simulation smoother, run at the current parameters around a reference path. The posterior is
exact whatever the reference; a poor one only slows the sampler. `_smoother_kinds` has what depends
on the kernel, and `_linearise` fills the arrays.
"""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms

from custom_ops import KernelOp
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
from zoo.equations.transitions import Around, Transition
from zoo.transport._coordinates import Coordinate, Geometry
from zoo.transport._pseudo_observations import (
    Cut,
    Likelihood,
    PseudoObservation,
    Reference,
    groups_in,
)

_MOST_FOLLOWED = 32  # elements of one tensor: each costs a row as long as the path


class BaseSmoother(FittedTransform):
    """The transform of a path. The Laplace approximation fills its arrays.

    The steps are computed at the current parameters. The pseudo-observations are tabulated in
    them, so that options are priced only once per gradient. The rest is constant.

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
        Of any of those that the pseudo-observations should follow in a way of their own.

    Attributes
    ----------
    path
        Its variable.
    count
        Of its factors.
    inputs
        That variable's: the terms, and the earlier random variables.
    returns
        Of each step, or NaN.
    likelihoods
        The observations and other likelihoods of the path.
    p
        The inputs, and the tensors that the observations use.
    coordinates
        Those of them that the pseudo-observations follow.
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
        self.rough = (
            _split(rough, transition.dynamics.factors) if transition.dynamics.factors else rough
        )
        self.ndim_supp, self.count = self.rough.ndim, self.rough.size // len(rough)
        self.is_rooted = geometry.square_root_like and not transition.in_logs
        self._earlier = {f"earlier{i}": rv for i, rv in enumerate(earlier)}
        self.p = self.inputs = Values(**terms, **self._earlier)
        self.coordinates, self.likelihoods = list(coordinates), list[Observation | Likelihood]()
        self._given = {each.parameter.name: each for each in coordinates}
        self._observations, self._explained = list[Observation](), set[Tensor]()
        # What the blocks have named, and what of it the pseudo-observations should follow.
        self._told, self._domains = vars(constants({"mu": 0, "rho": 0})), dict[str, Interval]()
        self._computed, self.shapes = dict(self._told), dict[str, tuple[int, ...]]()
        self._values = pytensor.shared(np.zeros(0), "smoother_values", shape=(None,))
        # All else is packed into two arrays: nutpie's compile time grows steeply with their number.
        self._rows = pytensor.shared(np.zeros((0, 0)), "smoother_rows", shape=(None, None))
        self._scalars = pytensor.shared(np.zeros(0), "smoother_scalars", shape=(None,))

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
        self.likelihoods.append(observation)
        self._told |= vars(p)
        self._domains |= {name: POSITIVE if name in positive else REAL for name in vars(p)}
        self._explained.add(variable)

    def survey(self, model: pm.Model, starts: Mapping[Tensor, np.ndarray]) -> None:
        """Learn what the finished model observes. `starts` has a value for each of its paths."""
        self.likelihoods, told, domains = list(self._observations), dict(self._told), self._domains
        for likelihood, parts in self._other_likelihoods(model):
            self.likelihoods.append(likelihood)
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

    @abstractmethod
    def reference(self, v: np.ndarray, step_size: np.ndarray) -> Reference:
        """A path as the kernel takes it, given the usual variance of a step of the volatility."""

    @abstractmethod
    def linear_steps(self, laws: np.ndarray, reference: Reference) -> Sequence[np.ndarray]:
        """Each step's offset, slope and precision on the reference, as matrices."""

    @abstractmethod
    def _step_laws(self, at: Around, p: Values) -> Tensor:
        """The kernel's `laws`."""

    @abstractmethod
    def _op(self, inverse: bool) -> KernelOp:
        """That of the kernel."""

    def curvature(self, reference: Reference) -> np.ndarray:
        """By date, a matrix of the precision that neither steps nor observations give.

        A return's information about the log of its variance is taken as halfway between the
        expected 1/2 and the observed.
        """
        total, v = self.transition.dynamics.total, reference.v
        squares = self.returns.to_numpy() ** 2 / (total(v)[:-1] * self.dt.get_value())
        information = np.r_[np.nan_to_num(1 + np.minimum(squares, 16)) / 4, 0] / total(v) ** 2
        slopes = reference.stretch.reshape(len(v), -1) * total(np.eye(self.count))
        return information[:, None, None] * slopes[:, :, None] * slopes[:, None, :]

    @property
    def known_returns(self) -> np.ndarray:
        """Two rows: each step's return or 0, and 1 where it has one."""
        return np.array([self.returns.fillna(0), self.returns.notna()])

    @property
    def has_daily_gains(self) -> bool:
        """Whether a precision follows the parameters in its own way on each date."""
        return False

    @property
    def _groups(self) -> int:
        return sum(map(groups_in, self.likelihoods))

    @property
    def _width(self) -> int:
        return sum(each.parameter.size for each in self.coordinates) + 1

    def arrays(self) -> list[Tensor]:
        return [self._rows, self._scalars, self._values]

    def set(
        self,
        reference: Reference,
        linear: np.ndarray,
        jump_chance: np.ndarray,
        observed: Sequence[PseudoObservation],
    ) -> None:
        """Fill the arrays. The constant `linear` term adds to those of the pseudo-observations."""
        size = len(reference.v)
        if not observed:
            gains = np.zeros((self._width, size if self.has_daily_gains else 1))
            slopes = np.zeros((self._width, linear.size))
            blocks = np.zeros((2, linear.size * self.count))
            observed = [PseudoObservation(gains, slopes, blocks)] * self._groups
        steps = np.pad([*self.known_returns, jump_chance], [(0, 0), (0, 1)])
        # The kernel `loglinear_returns` reads the first seven rows as they stand.
        tables = [reference.rows, linear, self.curvature(reference), steps]
        tables += [each.slopes for each in observed]
        tables += [each.precision[band] for band in range(2) for each in observed]
        scalars = [reference.bends]
        (tables if self.has_daily_gains else scalars).extend(each.gains for each in observed)
        self._rows.set_value(np.concatenate([x.reshape(-1, size) for x in tables]))
        self._scalars.set_value(np.concatenate(scalars, axis=None))

    def _table(self, name: str) -> Tensor:
        """One of those that `set` packed. A row has each date's number, vector or block in turn."""
        vector, block, groups = self.count, self.count**2, self._groups
        shapes = {
            "reference": (3, vector),
            "linear": (1, vector),
            "curvature": (1, block),
            "steps": (3, 1),
            "slopes": (groups * self._width, vector),
            "diagonal": (groups, block),
            "lower": (groups, block),
            "gains": (groups * self._width, 1),
        }
        before = list(shapes.values())[: list(shapes).index(name)]
        start, (rows, each) = sum(x * y for x, y in before), shapes[name]
        return self._rows[start : start + rows * each].reshape((rows, -1))

    def _as_path(self, flat: Tensor) -> Tensor:
        return flat.reshape((-1, *self.rough.shape[1:]))

    def zero(self) -> Tensor:
        return pt.zeros_like(self._as_path(self._table("linear")[0]))

    def features(self, p: Values) -> tuple[Tensor, Tensor]:
        """1 and the coordinates; 1 and their levels."""
        coordinates = [c.identified(p) for c in self.coordinates]
        levels = [c.level(x) for c, x in zip(self.coordinates, coordinates, strict=True)]
        return flatten([1.0, *coordinates]), flatten([1.0, *levels])

    def _observed(self, p: Values) -> list[Tensor]:
        """The linear term and both bands of the precision, summed over the pseudo-observations."""
        coordinates, levels = self.features(p)
        gains = self._scalars[self.count :].reshape((self._groups, self._width))
        weights = pt.exp((gains * coordinates).sum(axis=1))
        shares = [(weights[:, None] * levels).ravel(), weights, weights]
        tables = map(self._table, ("slopes", "diagonal", "lower"))
        return [(x[:, None] * table).sum(axis=0) for x, table in zip(shares, tables, strict=True)]

    def arguments(self, dt: Tensor, p: Values) -> list[Tensor]:
        """Those of the kernel's arguments that follow the parameters, from g to first."""
        linear, curvature = self._table("linear")[0], self._table("curvature")[0]
        bands = [linear, curvature, pt.zeros_like(curvature)]
        if self._groups:
            bands = [x + more for x, more in zip(bands, self._observed(p), strict=True)]
        v, stretch = (self._as_path(self._table("reference")[i]) for i in (1, 2))
        returns, known, jump_chance = (self._table("steps")[i, :-1] for i in range(3))
        laws = self._step_laws(Around(v[:-1], returns, known, dt, jump_chance), p)
        (start_mean, start_sd), log_slope = self.transition.dynamics.start(p), stretch[0] / v[0]
        first = [(start_mean - pt.log(v[0])) / log_slope, (log_slope / start_sd) ** 2]
        return [*bands, laws, flatten(first)]

    def _parameters(self, inputs: Sequence[Tensor]) -> Values:
        p = dict(zip(vars(self.inputs), inputs, strict=True))
        given = {x: p[name] for name, x in self._earlier.items()}
        held = unflatten(self._values, vars(self.p), self.shapes)
        computed = {name: substitute(x, given) for name, x in self._computed.items()}
        return Values(**held | computed | p)

    def _smooth(self, given: Tensor, inputs: Sequence[Tensor], inverse: bool) -> list[Tensor]:
        self.ready()
        _, dt, *parameters = inputs
        arguments = self.arguments(dt, self._parameters(parameters))
        fixed = self._table("reference"), self._scalars[: self.count]
        out, log_jacobian, _ = self._op(inverse)(*arguments, given.ravel(), *fixed)
        return [self._as_path(out), log_jacobian]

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


def _split(rough: pd.Series, factors: Sequence[str]) -> pd.DataFrame:
    """Ever slower parts of it. Each leaves to the rest half of a level that it keeps above."""
    parts, rest = [], rough
    for _ in factors[1:]:
        slower = rest.rolling(43, 1, center=True).min().rolling(43, 1, center=True).mean() / 2
        parts.append(rest - slower)
        rest = slower
    return pd.concat([*parts, rest], axis=1, keys=factors)
