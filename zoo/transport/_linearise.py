"""Filling in a smoother's arrays for a given path and parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import clone_replace

from zoo.backend import Tensor, flatten, interpreted, rough_gradient, unflatten
from zoo.data import MarketData, implied_variance
from zoo.equations import Values
from zoo.equations.observations import informative
from zoo.transport._identified import Transport
from zoo.transport._pseudo_observations import Probes, PseudoObservation, Reference, tabulator
from zoo.transport._smoother import BaseSmoother


class Lineariser:
    """A path's pieces as NumPy functions of one vector: the values of `tensors`, flattened."""

    def __init__(self, smoother: BaseSmoother) -> None:
        self.smoother, transition = smoother, smoother.transition
        named, values = vars(smoother.p), pt.dvector()
        v = pt.tensor(shape=(None,) * smoother.rough.ndim)
        self.tensors = [named[name] for name in smoother.shapes]
        p = Values(**named | unflatten(values, named, smoother.shapes))
        self._followed = [
            x.parameter for x in smoother.coordinates for _ in range(x.parameter.size)
        ]
        self._features = interpreted([values], smoother.features(p))
        self._arguments = interpreted([values], smoother.arguments(smoother.dt, p))
        self._tabulators = [tabulator(each, v, values, p) for each in smoother.likelihoods]
        returns, known = map(pt.constant, smoother.known_returns)
        chance = transition.jump_chance(v, returns, known, smoother.dt, p)
        self._jump_chance = interpreted([v, values], [chance])
        further: dict[Tensor, Tensor] = {}
        for each in smoother.coordinates:
            further |= each.of_reference(smoother.likelihoods, v, p)
        self._further = {array: interpreted([v, values], [x]) for array, x in further.items()}
        # A parameter that changes from step to step counts at its mean.
        usual = Values(**{name: x.mean() if x.ndim else x for name, x in vars(p).items()})
        dynamics = transition.dynamics
        self._motion = interpreted(
            [v, values], [dynamics.drift(v, usual), dynamics.diffusion(v, usual)]
        )

    def clear(self, v: np.ndarray) -> None:
        """Give the smoother arrays of the right length, with no observations in them."""
        reference = self.smoother.reference(v, step_size=np.array(1e-4))
        self.smoother.set(reference, 0 * v, np.zeros(len(v) - 1), [])
        for array in self._further:
            array.set_value(np.zeros_like(array.get_value()))

    def linearise(self, values: np.ndarray, v: np.ndarray) -> None:
        """Make v the reference, such that z = 0 gives v itself at these values."""
        smoother = self.smoother
        smoother.hold(values)
        for array, function in self._further.items():
            array.set_value(np.nan_to_num(function(v, values)[0]))
        # The annual variance of the volatility's own shocks.
        usual = np.median(self._motion(v, values)[1] ** 2 / (4 * v), axis=0)
        reference = smoother.reference(v, usual * smoother.dt.get_value().mean())
        found = np.nan_to_num(self._jump_chance(v, values)[0]), self._observed(values, reference)
        smoother.set(reference, 0 * v, *found)
        # The constant linear term is whatever makes the total slope vanish on the reference.
        g, _, _, laws, first = self._arguments(values)
        offset, slope, precision = smoother.linear_steps(laws, reference)
        force = precision @ offset
        on_ends = np.r_[first.reshape(2, -1).prod(axis=0), force.ravel()]
        on_starts = np.r_[(slope.mT @ force).ravel(), np.zeros(smoother.count)]
        smoother.set(reference, on_starts - on_ends - g, *found)

    def misfit(self, values: np.ndarray, v: np.ndarray) -> np.ndarray:
        """How ill these values suit the path as a start, in units like those of coordinates.

        One diffusion should have the path's level and a usual size of shock. With more sources of
        variance only the level of a linear drift counts. The priors then set the speeds and the
        shocks, which is what tells the sources apart.
        """
        if self.smoother.count > 1 or self.smoother.transition.can_jump:
            at_mean, at_zero = self._motion(np.multiply.outer([1, 0], v.mean(axis=0)), values)[0]
            return np.ravel(5 * np.log(at_zero / (at_zero - at_mean)))
        levels = np.multiply.outer([1, 2], v.mean(axis=0))
        drift, diffusion = np.array(self._motion(levels, values)) / levels
        drift -= diffusion**2 / 2  # of log v
        off_level = np.arcsinh(drift[0] / (abs(drift[1] - drift[0]) + 1e-12))
        return np.ravel([5 * off_level, 3 * np.log(diffusion[0] / 2.5)])

    def _observed(self, values: np.ndarray, reference: Reference) -> list[PseudoObservation]:
        points = [values]
        for i, record in enumerate(self._followed):
            points.append(values.copy())
            points[-1][i] += 1e-4 * (values[i] if record.positive else 1e-2)
        coordinates, levels = np.array([self._features(point) for point in points]).swapaxes(0, 1)
        names, is_daily = [x.name for x in self._followed], self.smoother.has_daily_gains
        probes = Probes(reference, points, names, coordinates, levels, is_daily)
        return [each for tabulate in self._tabulators for each in tabulate(probes)]


lineariser_of = Lineariser


# What the Laplace approximation evaluates of a model.


class Wanted(NamedTuple):
    """Tensors of a model."""

    inputs: list[Tensor]
    """The transformed variables to vary, with the paths last. Any others stay at their start."""
    paths: list[Tensor]
    values: list[list[Tensor]]
    """Each list is wanted as one vector."""
    transport: Transport | None = None
    """That of a user's parameters, whose inputs are then its normals."""


class Functions(NamedTuple):
    """Functions of the `Wanted` inputs."""

    density: Callable[..., list[np.ndarray]]
    """The log density, and its gradient in each input."""
    paths: Callable[..., list[np.ndarray]]
    values: Callable[..., list[np.ndarray]]


type Evaluator = Callable[[pm.Model, Wanted], Functions]


def interpret(model: pm.Model, wanted: Wanted) -> Functions:
    """The `Functions`, without compiling."""
    vectors = [flatten(each) for each in wanted.values]
    graphs = [model.logp(), *model.replace_rvs_by_values([*wanted.paths, *vectors])]
    if wanted.transport:
        graphs = wanted.transport.pull_back(model, graphs)
    if fixed := [x for x in model.value_vars if x not in wanted.inputs]:
        point = model.initial_point(0)
        graphs = clone_replace(graphs, {x: pt.constant(point[x.name]) for x in fixed})
    logp, *others = graphs
    slopes = rough_gradient(logp, wanted.inputs)
    return Functions(
        interpreted(wanted.inputs, [logp, *slopes]),
        interpreted(wanted.inputs, others[: len(wanted.paths)]),
        interpreted(wanted.inputs, others[len(wanted.paths) :]),
    )


# A first guess at the variances.


def rough_path(data: MarketData, steps: pd.Series) -> pd.Series:
    """Variances to start from: implied where the market gives one, else realised."""
    squares = data.returns.where(informative(data)) ** 2 / steps
    # Two flat windows make a triangular one, for which pandas would import scipy.signal.
    realised = squares.rolling(21, 1, center=True).mean().rolling(21, 1, center=True).mean()
    realised = realised.clip(lower=squares.mean() / 20).reindex(data.prices.index).bfill().ffill()
    implied = implied_variance(data).interpolate(limit=5, limit_direction="both")
    return implied.fillna(realised).astype(float)
