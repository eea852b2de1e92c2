"""The Laplace approximation that sets the model's changes of variables.

It maximises the model's own transformed density. There the smoother's Jacobian integrates the path
out, so the optimum is the parameters' marginal mode rather than the useless joint one. Every
setting gives an exact change of variables, but the chains start in the modes that are found here.

The parameters are one vector y: the coordinates of those that get whitened, then the transformed
values of any others. The paths' normals, end to end, are the vector z.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy.optimize import least_squares, nnls

from zoo.backend import FittedTransformRV, Tensor
from zoo.transport._identified import Transport
from zoo.transport._linearise import Evaluator, Wanted, lineariser_of
from zoo.transport._smoother import BaseSmoother
from zoo.transport._whitening import CovarianceCoordinate, Whitening, fit_warp, unbent

# The Laplace approximation's optimiser.


_STEPS = 12  # before the path is linearised anew


def maximise(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], point: np.ndarray
) -> np.ndarray:
    """BFGS from a unit curvature. Unlike SciPy's, its line search backs away from NaN."""
    value, slope = objective(point)
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_STEPS):
        direction, shares = slope.copy(), []
        for step, change in reversed(history):
            shares.append(step @ direction / (step @ change))
            direction -= shares[-1] * change
        for step, change in history:
            direction += (shares.pop() - change @ direction / (step @ change)) * step
        if not direction @ slope > 0.02:
            break
        for length in 0.3 ** np.arange(12):
            step = length * direction
            new_value, new_slope = objective(point + step)
            if new_value > value + 0.1 * step @ slope and np.isfinite(new_value + new_slope.sum()):
                break
        else:
            break
        if step @ (slope - new_slope) > 0:
            history.append((step, slope - new_slope))
        point, value, slope = point + step, new_value, new_slope
    return point


# Choosing among the modes that a Laplace approximation has found.


_APART = 6  # standard deviations
_LEAST_LOG_ODDS = -4.0  # 2% of the posterior, give or take the approximation's error
_NAMED = 3


class Mode(NamedTuple):
    """A normal law in the optimiser's vector y, with the parameters and the paths at its centre."""

    y: np.ndarray
    precision: np.ndarray
    logp: float
    values: dict[str, np.ndarray]
    paths: list[np.ndarray]

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, up to a constant."""
        mass = self.logp - np.linalg.slogdet(self.precision)[1] / 2
        # The Laplace approximation puts the identity in place of a curvature that is not finite.
        has_failed = np.array_equal(self.precision, np.eye(len(self.y)))
        return mass if np.isfinite(mass) and not has_failed else -np.inf

    def reaches(self, other: "Mode") -> bool:
        """Whether every coordinate of the other's centre lies within this one's own spread."""
        return bool(self.gaps(other).max() < _APART)

    def gaps(self, other: "Mode") -> np.ndarray:
        return np.abs(other.y - self.y) / np.sqrt(np.diag(np.linalg.inv(self.precision)))


class Rival(NamedTuple):
    """The second likeliest mode."""

    log_odds: float
    """Against the likeliest."""
    values: dict[str, float]
    """The parameters in which it differs most."""
    mode: Mode

    @property
    def place(self) -> str:
        return ", ".join(f"{name} {x:.2g}" for name, x in self.values.items())

    def __str__(self) -> str:
        return (
            f"The posterior has another mode, near {self.place}, and about "
            f"{np.exp(self.log_odds):.0%} as likely. The chains may never reach it. Narrow the "
            "priors of those parameters to choose a mode, or fit each and use zoo.compare."
        )


def likeliest(modes: Sequence[Mode]) -> tuple[Mode, Rival | None]:
    """The mode with the most mass, and the next if that has enough to matter."""
    best, *others = sorted(modes, key=lambda mode: -mode.log_mass)
    for other in others:
        if (log_odds := other.log_mass - best.log_mass) < _LEAST_LOG_ODDS:
            break
        if not (best.reaches(other) or other.reaches(best)):
            owners = [name for name, x in other.values.items() for _ in x]
            names = [owners[i] for i in np.argsort(-best.gaps(other))[:_NAMED]]
            return best, Rival(
                float(log_odds), {x: float(other.values[x][0]) for x in names}, other
            )
    return best, None


# The Laplace approximation that sets the model's changes of variables.


_ROUNDS = 12  # for each factor of a path
_PRESSED = 4  # a coordinate that spreads so many times wider with its bound lies deep behind it
_STIFF = 1e12  # a precision that holds a coordinate still
_SPAN = np.arange(-3.0, 3.0)  # standard deviations of a speed, whose left tail is the longer

type Unwhitened = dict[str, tuple[np.ndarray, np.ndarray]]
"""For each variable that keeps its own transform: its mode, and its deviation given the rest."""


class _Found(NamedTuple):
    """Where a search ended, and the precision there."""

    y: np.ndarray
    precision: np.ndarray
    has_settled: bool
    """Or else it ran out of rounds."""


class LaplaceApproximation:
    """Call `run` once the model is complete."""

    def __init__(
        self,
        model: pm.Model,
        whitening: Whitening,
        smoothers: Sequence[BaseSmoother],
        evaluator: Evaluator,
        transport: Transport | None = None,
    ) -> None:
        self.model, self.whitening = model, whitening
        owners = {rv.owner.op.transform: rv for rv in model.free_RVs if _has_fitted_transform(rv)}
        paths = [owners[smoother] for smoother in smoothers]
        starts = {owners[smoother]: smoother.rough.to_numpy() for smoother in smoothers}
        for smoother in smoothers:
            smoother.survey(model, starts)
        self.linearisers = [lineariser_of(smoother) for smoother in smoothers]
        for lineariser in self.linearisers:
            lineariser.clear(lineariser.smoother.rough.to_numpy())
        self._path_shapes = [smoother.rough.shape for smoother in smoothers]
        self._zero = np.zeros(sum(map(math.prod, self._path_shapes)))

        self._owners = [each for each in whitening.whitened for _ in range(each.parameter.size)]
        self.count, self._coordinates = len(self._owners), whitening.coordinates()
        self._of_matrix = np.flatnonzero(
            [isinstance(x, CovarianceCoordinate) for x in self._owners]
        )
        self.shapes = [each.parameter.shape for each in whitening.whitened]
        continuous = [rv for rv in model.free_RVs if rv.dtype.startswith("float")]
        covered = transport.names if transport else []
        self.others = [
            rv for rv in continuous if not (_has_fitted_transform(rv) or rv.name in covered)
        ]
        whitened, free = (
            [getattr(whitening.p, each.parameter.name) for each in coordinates]
            for coordinates in (whitening.whitened, whitening.free)
        )
        inputs = [model.rvs_to_values[rv] for rv in [*whitened, *self.others, *paths]]
        values = [free, *(each.tensors for each in self.linearisers)]
        wanted = Wanted(inputs, paths, values, transport)
        self._functions = evaluator(model, wanted)

    def run(
        self,
        paths: Sequence[np.ndarray],
        near: Mapping[str, Any],
        starts: Sequence[Mapping[str, float]] = (),
        scattered: Sequence[Mapping[str, Any]] = (),
    ) -> Rival | None:
        """Fit, and store the result in the transforms.

        The search starts from these variances, and from the parameters `near` if they suit. It
        looks again from that mode with the changes in each of the `starts`, and afresh from each
        of the `scattered` values. It keeps the likeliest mode, and returns any other that is about
        as likely.
        """
        count = self.count
        self.whitening.set(np.zeros(count), np.eye(count))
        # At z = 0 the path is smoother than any real one. That bias can make a false optimum, such
        # as rho = -1. So the density is averaged over a typical z and its mirror.
        noise = np.random.default_rng(0).choice([-1.0, 1.0], len(self._zero))
        self._offsets = [noise, -noise]
        with np.errstate(all="ignore"):
            found, rival = self._search_in_stages(self._start(paths, near), paths), None
            if (starts or scattered) and not self.others:
                best, rival = likeliest(self._modes(found, starts, scattered, paths))
                # The paths are still linearised at the last mode that was found.
                found = self._search(best.y, best.paths)
            self.unwhitened = self._unwhitened(found)
            y, precision = found.y, found.precision
            centre, root = y[:count], _inverse_root(precision[:count, :count])
            if cutting := [i for i, each in enumerate(self._owners) if each.cuts_ridge]:
                centre, free_root = self._without_bounds(y)
                root = _with_active_bound(free_root, root, cutting[0])
            self._trace(centre, root, np.r_[np.zeros(count), y[count:]])
        return rival

    def _unwhitened(self, found: _Found) -> Unwhitened:
        deviations = (np.diag(found.precision) + 1) ** -0.5
        first, named = len(self.whitening.whitened), {}
        modes, spreads = (self._inputs(x, self._zero)[first:] for x in (found.y, deviations))
        for rv, mode, spread in zip(self.others, modes, spreads, strict=False):
            named[rv.name] = mode.ravel(), spread.ravel()
        return named

    def _modes(
        self,
        found: _Found,
        starts: Sequence[Mapping[str, float]],
        scattered: Sequence[Mapping[str, Any]],
        rough: Sequence[np.ndarray],
    ) -> list[Mode]:
        """This one, and those found from the further starts."""

        def mode(found: _Found) -> Mode:
            if not found.has_settled:  # it would understate its mode's mass
                found = self._search(found.y, self._paths(found.y))
            sizes = {x.parameter.name: x.parameter.size for x in self.whitening.free}
            values = np.split(self._parameters(found.y), np.cumsum(list(sizes.values())))
            named = dict(zip(sizes, values, strict=False))
            logp = self._evaluate(found.y)[0]
            return Mode(found.y, found.precision, logp, named, self._paths(found.y))

        modes = [first := mode(found)]
        for start in starts:
            if start.keys() & first.values.keys():
                moved = self._start(first.paths, {**first.values, **start})
                modes.append(mode(self._search(moved, first.paths)))
        for start in scattered if not len(self._of_matrix) else ():
            with suppress(np.linalg.LinAlgError):
                found = self._search(self._start(rough, start), rough, known=modes)
                if found.has_settled:
                    modes.append(mode(found))
        return modes

    def _without_bounds(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and root around y, as they would be if no bound cut a ridge."""
        count, whitened = self.count, self.whitening.whitened
        kept = [x in whitened for x in self.whitening.free for _ in range(x.parameter.size)]
        plain = self._coordinates(self._parameters(y))[2][kept]
        cuts = np.array([each.cuts_ridge for each in self._owners])
        centre, origin = np.where(cuts, plain, y[:count]), np.r_[np.zeros(count), y[count:]]
        # Bounds are as narrow as the root, so under a tiny one they are out of sight.
        unit = np.where(cuts, 1e-7, 1.0)
        self.whitening.set(centre, np.diag(unit), unbent(count))
        precision = self._precision(origin, np.r_[unit, np.ones(len(y) - count)])
        root = _inverse_root(precision[:count, :count] + np.eye(count) / 100)
        slope = self._evaluate(origin)[1][:count] / unit
        return centre + root @ (cuts * (root.T @ slope)), root

    def _trace(self, centre: np.ndarray, root: np.ndarray, origin: np.ndarray) -> None:
        """Whiten, undo any funnel, and warp the coordinates that need it to their densities."""

        def along(axis: np.ndarray, x: float) -> float:
            return self._evaluate(origin + x * axis)[0]

        def precision(i: int, at: np.ndarray) -> float:
            low, high = (self._evaluate(at + x * axes[i])[1][i] for x in (-0.5, 0.5))
            return low - high

        bends, axes = unbent(self.count), np.eye(len(origin))
        self.whitening.set(centre, root, bends)
        for i, each in enumerate(self._owners):
            if (j := each.speed_among(self.whitening.whitened)) is not None:
                found = [precision(i, origin + x * axes[j]) for x in _SPAN]
                bends[:2, i] = _fit_funnel(np.exp(_SPAN * root[j, j]), np.array(found))
                self.whitening.set(centre, root, bends)
        for i, each in enumerate(self._owners):
            if each.parameter.name in self.whitening.warped:
                bends[2:, i] = fit_warp(partial(along, axes[i]))
                self.whitening.set(centre, root, bends)

    def _search_in_stages(self, y: np.ndarray, paths: Sequence[np.ndarray]) -> _Found:
        """A large covariance would take the blame for a poor start, so the rest is fitted first."""
        if len(self._of_matrix):
            for held in (self._of_matrix, np.setdiff1d(range(len(y)), self._of_matrix)):
                y = self._search(y, paths, held).y
                paths = self._paths(y)
        return self._search(y, paths)

    def _search(
        self, y: np.ndarray, paths: Sequence[np.ndarray], held: Any = (), known: Sequence[Mode] = ()
    ) -> _Found:
        """The nearest mode, with some coordinates `held`. The paths are left linearised at it.

        It stops unsettled once it has come to a mode that is `known`.
        """
        reach, last_step = 1.0, 0 * y
        rounds = _ROUNDS * max((v[0].size for v in paths), default=1)
        stiffness = _STIFF * np.diag(np.isin(range(len(y)), held))
        for turn in range(rounds):
            if any(mode.reaches(mode._replace(y=y)) for mode in known):
                return _Found(y, stiffness, False)
            y = self._linearise(y, paths)
            # The rough path is settled first: its faults would send the parameters astray.
            precision = self._precision(y) + stiffness if turn else _STIFF * np.eye(len(y))
            root = _inverse_root(precision + np.eye(len(y)) / 100)
            _, y_slope, z_slope = self._evaluate(y)
            settled = np.linalg.norm(root.T @ y_slope) < 0.5 and np.linalg.norm(z_slope) < 1
            if (turn and settled) or turn == rounds - 1:
                break
            step, z = self._climb(y, root)
            # A step that undoes the last shows that they outrun the linearisation.
            reach *= 0.6 if turn > 2 and np.sum(last_step * (precision @ step)) < 0 else 1.0
            y, last_step = y + reach * step, step
            paths = self._functions.paths(*self._inputs(y, reach * z))
        return _Found(y, precision, bool(settled))

    def _linearise(self, y: np.ndarray, paths: Sequence[np.ndarray]) -> np.ndarray:
        """That may alter a covariance's coordinates, so it returns y for the same parameters."""
        free, *of_paths = self._values(y)
        for each, values, v in zip(self.linearisers, of_paths, paths, strict=True):
            each.linearise(values, v)
        if count := len(self._of_matrix):
            y = y.copy()
            y[self._of_matrix] = self._coordinates(free)[0][-count:]
        return y

    def _start(self, paths: Sequence[np.ndarray], near: Mapping[str, Any]) -> np.ndarray:
        """The parameters `near` if they are all there, or else the priors' typical values."""
        free, others = self.whitening.free, []
        for lineariser, v in zip(self.linearisers, paths, strict=True):
            lineariser.clear(v)
        if self.others:
            point = self.model.initial_point(0)
            others = [point[self.model.rvs_to_values[rv].name] for rv in self.others]
            self.shapes[len(self.whitening.whitened) :] = [x.shape for x in others]
        centre = np.concatenate([np.zeros(self.count), *(x.ravel() for x in others)])
        if not len(centre):
            return centre
        sizes = [each.parameter.size for each in free]
        given = [near.get(each.parameter.name, []) for each in free]
        if not self.others and sizes == list(map(np.size, given)):
            known = self._coordinates(np.hstack(given))[0]
            if np.isfinite(known).all():
                return known
        whitened = np.repeat([each in self.whitening.whitened for each in free], sizes).astype(bool)
        typical = np.hstack([[], *(each.start() for each in free)])
        bounded, _, plain = self._coordinates(np.where(whitened, typical, self._parameters(centre)))
        centre[: self.count] = np.where(np.isfinite(bounded), bounded, plain)[whitened]
        return self._suited(centre, paths) if paths else centre

    def _suited(self, centre: np.ndarray, paths: Sequence[np.ndarray]) -> np.ndarray:
        """Near the centre, but with each path's level and a usual size of shock."""
        unshifted = self._coordinates(self._parameters(centre))[1]

        def misfit(y: np.ndarray) -> np.ndarray:
            free, *of_paths = self._values(y)
            misses = [self._coordinates(free)[1] - unshifted, (y - centre)[self.count :]]
            for lineariser, values, v in zip(self.linearisers, of_paths, paths, strict=True):
                misses.append(lineariser.misfit(values, v))
            return np.concatenate(misses)

        if not np.isfinite(misfit(centre)).all():
            return centre
        return least_squares(misfit, centre, max_nfev=15).x

    def _inputs(self, y: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        shapes = [*self.shapes, *self._path_shapes]
        parts = np.split(np.r_[y, z], np.cumsum([math.prod(shape) for shape in shapes], dtype=int))
        return [x.reshape(shape) for x, shape in zip(parts, shapes, strict=False)]

    def _values(self, y: np.ndarray) -> list[np.ndarray]:
        """The free parameters as one vector, then what each path's lineariser takes."""
        return self._functions.values(*self._inputs(y, self._zero))

    def _paths(self, y: np.ndarray) -> list[np.ndarray]:
        return self._functions.paths(*self._inputs(y, self._zero))

    def _parameters(self, y: np.ndarray) -> np.ndarray:
        return self._values(y)[0]

    def _evaluate(
        self, y: np.ndarray, z: np.ndarray | float = 0.0
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log density, and its gradients in y and in z."""
        results = [self._functions.density(*self._inputs(y, z + x)) for x in self._offsets]
        logp, *slopes = (np.mean(each, axis=0) for each in zip(*results, strict=True))
        slope = np.concatenate([[], *(x.ravel() for x in slopes)])
        return float(logp), slope[: len(y)], slope[len(y) :]

    def _precision(self, y: np.ndarray, units: np.ndarray | float = 1.0) -> np.ndarray:
        """The curvature in ``units * y``, made positive definite."""
        slope, steps = self._evaluate(y)[1], 1e-4 * np.eye(len(y)) / units
        rows = [slope - self._evaluate(y + step)[1] for step in steps]
        hessian = np.reshape(rows, (len(y), len(y))) / 1e-4 / units
        if not np.isfinite(hessian).all():
            return np.eye(len(y))
        scale = np.outer(*[np.sqrt(np.abs(np.diag(hessian)) + 1e-12)] * 2)
        size, axes = np.linalg.eigh((hessian + hessian.T) / 2 / scale)
        return scale * (axes * np.maximum(np.abs(size), 1e-6) @ axes.T)

    def _climb(self, y: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, ...]:
        """A step in y and a better z, found where both are about standard normal."""
        count = len(y)
        strides = [
            x.reparameterisation.stride if x.parameter.positive else np.inf for x in self._owners
        ]

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            step = root @ point[:count]
            if np.any(np.abs(step[: self.count]) > strides):
                return -np.inf, point
            logp, y_slope, z_slope = self._evaluate(y + step, point[count:])
            return logp, np.concatenate([root.T @ y_slope, z_slope])

        best = maximise(objective, np.concatenate([0 * y, self._zero]))
        return root @ best[:count], best[count:]


def _has_fitted_transform(rv: Tensor) -> bool:
    return isinstance(rv.owner.op, FittedTransformRV)


def _fit_funnel(speed: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """b and c such that the precision is about in proportion to ``1 - b - c + b s + c s^2``."""
    if not ((precision > 0) & np.isfinite(precision + speed**2)).all():
        return np.zeros(2)
    shares = nnls(speed[:, None] ** np.arange(3) / precision[:, None], np.ones(len(speed)))[0]
    return 0.99 * shares[1:] / shares.sum()


def _with_active_bound(free: np.ndarray, bounded: np.ndarray, at: int) -> np.ndarray:
    """The root without bounds, unless the data press against that of the coordinate `at`.

    The coordinates before it then take their law from the bounded root, since the bound holds them
    too. The others keep theirs, given those.
    """
    if not bounded[at, at] > _PRESSED * free[at, at]:
        return free
    root = free.copy()
    root[:, :at] = free[:, :at] @ np.linalg.solve(free[:at, :at], bounded[:at, :at])
    return np.tril(root)


def _inverse_root(precision: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of the covariance."""
    return np.linalg.inv(np.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1]).T
