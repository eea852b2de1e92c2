"""Filling in a smoother's arrays for a given path and parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import clone_replace

from custom_ops.kernels.paths import DIAGONAL, EVIDENCE_COLUMNS, linear_steps, pull_of_steps
from zoo.backend import Tensor, flatten, interpreted, rough_gradient, unflatten
from zoo.data import MarketData, implied_variance
from zoo.equations import Values
from zoo.equations.observations import informative
from zoo.transport._evidence import Evidence, PairReference, Probes, Reference, tabulator
from zoo.transport._smoother import BaseSmoother, JumpSmoother, PairSmoother, Smoother
from zoo.transport._user_parameters import Transport


class Lineariser(ABC):
    """A path's pieces as NumPy functions of one vector: the values of `tensors`, flattened."""

    def __init__(self, smoother: BaseSmoother) -> None:
        self.smoother, self.dt = smoother, smoother.dt.get_value()
        named, values = vars(smoother.p), pt.dvector()
        v = pt.tensor(shape=(None,) * smoother.rough.ndim)
        self.tensors = [named[name] for name in smoother.shapes]
        p = Values(**named | unflatten(values, named, smoother.shapes))
        self._followed = [
            x.parameter for x in smoother.coordinates for _ in range(x.parameter.size)
        ]
        self._features = interpreted([values], smoother.features(p))
        self._arguments = interpreted([values], smoother.arguments(smoother.dt, p))
        self._tabulators = [tabulator(each, v, values, p) for each in smoother.witnesses]
        further = smoother.of_reference(v, p)
        for each in smoother.coordinates:
            further |= each.of_reference(smoother.witnesses, v, p)
        self._further = {array: interpreted([v, values], [x]) for array, x in further.items()}
        # A parameter that changes from step to step counts at its mean.
        usual = Values(**{name: x.mean() if x.ndim else x for name, x in vars(p).items()})
        law = smoother.transition.law
        self._motion = interpreted([v, values], [law.drift(v, usual), law.diffusion(v, usual)])

    @abstractmethod
    def clear(self, v: np.ndarray) -> None:
        """Give the smoother arrays of the right length, with no evidence in them."""

    @abstractmethod
    def linearise(self, values: np.ndarray, v: np.ndarray) -> None:
        """Make v the reference, such that z = 0 gives v itself at these values."""

    def misfit(self, values: np.ndarray, v: np.ndarray) -> np.ndarray:
        """How ill these values suit the path as a start, in units like those of coordinates.

        For a linear drift only its level counts. The priors then set the speeds and the shocks,
        which is what tells two factors apart.
        """
        at_mean, at_zero = self._motion(np.multiply.outer([1, 0], v.mean(axis=0)), values)[0]
        return np.ravel(5 * np.log(at_zero / (at_zero - at_mean)))

    def _step_size(self, values: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The usual variance of one step of the volatility."""
        return np.median(self._motion(v, values)[1] ** 2 / (4 * v), axis=0) * self.dt.mean()

    def _of_returns(self, v: np.ndarray) -> np.ndarray:
        """A return's information about log v: halfway between the expected 1/2 and the observed."""
        squares = np.minimum(self.smoother.returns.to_numpy() ** 2 / (v[:-1] * self.dt), 16)
        return np.r_[np.nan_to_num(1 + squares) / 4, 0]

    def _evidence(self, values: np.ndarray, reference: Reference | PairReference) -> list[Evidence]:
        points = [values]
        for i, record in enumerate(self._followed):
            points.append(values.copy())
            points[-1][i] += 1e-4 * (values[i] if record.positive else 1e-2)
        coordinates, levels = np.array([self._features(point) for point in points]).swapaxes(0, 1)
        names, is_daily = [x.name for x in self._followed], self.smoother.has_daily_gains
        probes = Probes(reference, points, names, coordinates, levels, is_daily)
        return [each for tabulate in self._tabulators for each in tabulate(probes)]


class _OfOne(Lineariser):
    smoother: Smoother

    def clear(self, v: np.ndarray) -> None:
        self.smoother.set(Reference(v, 0.0), np.zeros((2, len(v))), [])
        for array in self._further:
            array.set_value(np.zeros_like(array.get_value()))

    def linearise(self, values: np.ndarray, v: np.ndarray) -> None:
        self.smoother.hold(values)
        for array, function in self._further.items():
            array.set_value(np.nan_to_num(function(v, values)[0]))
        reference = Reference(v, self._bend(values, v) if self.smoother.is_rooted else 0.0)
        evidence, rest = self._evidence(values, reference), np.zeros((2, len(v)))
        rest[1] = self._of_returns(v) * (reference.stretch / v) ** 2
        self.smoother.set(reference, rest, evidence)
        # The constant linear term is whatever makes the total slope vanish on the reference.
        g, _, _, laws, first = self._arguments(values)
        offset, slope, weight = linear_steps(laws, reference.rows, np.array([reference.bend]))
        rest[0] = np.r_[weight * slope * offset, 0] - np.r_[first.prod(), weight * offset] - g
        self.smoother.set(reference, rest, evidence)

    def misfit(self, values: np.ndarray, v: np.ndarray) -> np.ndarray:
        if isinstance(self.smoother, JumpSmoother):
            return super().misfit(values, v)
        levels = v.mean() * np.array([1, 2])
        drift, diffusion = np.array(self._motion(levels, values)) / levels
        drift -= diffusion**2 / 2  # of log v
        off_level = np.arcsinh(drift[0] / (abs(drift[1] - drift[0]) + 1e-12))
        return np.array([5 * off_level, 3 * np.log(diffusion[0] / 2.5)])

    def _bend(self, values: np.ndarray, v: np.ndarray) -> float:
        """The coordinate bends where one step of the volatility could reach zero."""
        transition = self.smoother.transition
        bend = float(min(self._step_size(values, v), np.median(v) / 4))
        if transition.reaches_zero:
            return -np.sqrt(bend) / (2 if transition.is_exact else 1)
        return bend


class _OfPair(Lineariser):
    smoother: PairSmoother

    def clear(self, v: np.ndarray) -> None:
        reference = PairReference(v, np.full(2, -0.01))
        self.smoother.set(reference, self._constant_evidence(v), [])

    def linearise(self, values: np.ndarray, v: np.ndarray) -> None:
        # Quotes stop a factor that leaves zero well short of a whole step.
        reach = 0.3 if self.smoother.witnesses else 1.0
        reference = PairReference(v, -reach * np.sqrt(self._step_size(values, v)))
        evidence, rest = self._evidence(values, reference), self._constant_evidence(v)
        self.smoother.set(reference, rest, evidence)
        whole, laws = self._arguments(values)
        pull = pull_of_steps(np.ascontiguousarray(laws), reference.table)
        rest[:, :DIAGONAL] = -whole[:, :DIAGONAL] - pull
        self.smoother.set(reference, rest, evidence)

    def _constant_evidence(self, v: np.ndarray) -> np.ndarray:
        """The curvature that the returns give the sum, and the kernel's coordinate each factor."""
        total, rest = v.sum(axis=1), np.zeros((len(v), EVIDENCE_COLUMNS))
        of_sum = (self._of_returns(total) / total**2)[:, None, None]
        blocks = of_sum + np.eye(2) / (2 * v[:, :, None] ** 2)
        rest[:, DIAGONAL : DIAGONAL + 4] = blocks.reshape(-1, 4)
        return rest


def lineariser_of(smoother: BaseSmoother) -> Lineariser:
    return (_OfPair if isinstance(smoother, PairSmoother) else _OfOne)(smoother)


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
