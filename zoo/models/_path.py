"""The latent variance path: a real random variable that NUTS sees as independent normals.

The change of variables is the simulation smoother of `custom_ops.kernels.smoother`, run at the
current parameters around a reference path. The posterior is exact whatever the reference; a poor
one only slows the sampler.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob

from custom_ops.smoother import Smooth
from zoo.models._coordinates import Coordinate
from zoo.models._evaluate import Tensor, flatten
from zoo.models._guided import Guide, GuidedRV
from zoo.models._priors import Values
from zoo.models._transition import Transition


@dataclass(frozen=True)
class Evidence:
    """A quadratic log likelihood of the path, as a function of the parameters' `features`.

    Its linear term is ``levels . slopes``. That and the two bands of the `precision` are
    multiplied by ``exp(gains . coordinates)``.
    """

    gains: np.ndarray
    slopes: np.ndarray
    precision: np.ndarray


@dataclass(frozen=True)
class Reference:
    """A path of variances, in the smoother's coordinate x."""

    v: np.ndarray
    bend: float

    @property
    def rows(self) -> np.ndarray:
        """x, v and dv/dx."""
        if not self.bend:
            return np.array([np.log(self.v), self.v, self.v])
        vol = np.sqrt(self.v)
        if self.bend < 0:
            gap = -np.expm1(vol / self.bend)
            return np.array([vol - self.bend * np.log(gap), self.v, 2 * vol * gap])
        return np.array([vol - self.bend / vol, self.v, 2 * vol * self.v / (self.v + self.bend)])


class Smoother(Guide):
    """The change of variables for the path. The pilot fit calls `set`.

    The steps are computed at the current parameters. The evidence of each of the `groups` of
    observations is tabulated in them, so that options are priced only once per gradient. The rest
    is constant. `returns` is NaN where one is missing.
    """

    name = "smooth"
    ndim_supp = 1

    def __init__(
        self,
        transition: Transition,
        returns: pd.Series,
        names: Sequence[str],
        coordinates: Sequence[Coordinate],
        groups: int,
    ) -> None:
        self.transition, self.returns = transition, returns
        self.names, self.coordinates = list(names), list(coordinates)
        # Packed into two arrays: nutpie's compile time grows steeply with their number.
        self._groups, self._width = groups, sum(c.parameter.size for c in coordinates) + 1
        rows, scalars = 7 + groups * (self._width + 2), 1 + groups * self._width
        self._rows = pytensor.shared(np.zeros((rows, 0)), "smoother_rows", shape=(rows, None))
        self._scalars = pytensor.shared(np.zeros(scalars), "smoother_scalars", shape=(scalars,))

    def arrays(self) -> list[Tensor]:
        return [self._rows, self._scalars]

    def zero(self) -> Tensor:
        return pt.zeros_like(self._rows[0])

    def set(self, reference: Reference, rest: np.ndarray, evidence: Sequence[Evidence]) -> None:
        """Store the reference, the constant linear and diagonal terms, and the observations."""
        if not evidence:
            empty = np.zeros((self._width + 2, len(reference.v)))
            evidence = [Evidence(empty[2:, 0], empty[2:], empty[:2])] * self._groups
        parts = [each.slopes for each in evidence]
        parts += [each.precision[i : i + 1] for i in range(2) for each in evidence]
        returns = np.pad([self.returns.fillna(0), self.returns.notna()], [(0, 0), (0, 1)])
        self._rows.set_value(np.concatenate([reference.rows, rest, returns, *parts]))
        self._scalars.set_value(np.concatenate([[reference.bend], *(e.gains for e in evidence)]))

    def features(self, p: Values) -> tuple[Tensor, Tensor]:
        """1 and the coordinates; 1 and their levels."""
        coordinates = [c.identified(p) for c in self.coordinates]
        levels = [c.level(x) for c, x in zip(self.coordinates, coordinates, strict=True)]
        return flatten([1.0, *coordinates]), flatten([1.0, *levels])

    def _evidence(self, p: Values) -> list[Tensor]:
        bands, (coordinates, levels) = [self._rows[3], self._rows[4], self.zero()], self.features(p)
        if not self._groups:
            return bands
        gains = self._scalars[1:].reshape((self._groups, self._width))
        weights, row = pt.exp((gains * coordinates).sum(axis=1)), 7
        shares = [(weights[:, None] * levels).ravel(), weights, weights]
        for i, count in enumerate([self._groups * self._width, self._groups, self._groups]):
            bands[i] += (shares[i][:, None] * self._rows[row : row + count]).sum(axis=0)
            row += count
        return bands

    def _laws(self, dt: Tensor, p: Values) -> list[Tensor]:
        x, v, returns, known = (self._rows[i][:-1] for i in (0, 1, 5, 6))
        return self.transition.smoother_steps(x, v, returns, known, dt, p)

    def arguments(self, dt: Tensor, p: Values) -> list[Tensor]:
        """The kernel's arguments from g to first."""
        start_mean, start_sd = self.transition.law.start(p)
        log_slope = self._rows[2, 0] / self._rows[1, 0]
        first = [(start_mean - pt.log(self._rows[1, 0])) / log_slope, (log_slope / start_sd) ** 2]
        return [*self._evidence(p), pt.stack(self._laws(dt, p)), pt.stack(first)]

    def unpack(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Values]:
        """The time steps and the parameters among the path's inputs."""
        _, dt, *parameters = inputs
        return dt, Values(**dict(zip(self.names, parameters, strict=True)))

    def _smooth(self, given: Tensor, inputs: Sequence[Tensor], inverse: bool) -> list[Tensor]:
        self.ready()
        arguments = self.arguments(*self.unpack(inputs))
        return Smooth(inverse)(*arguments, given, self._rows[:3], self._scalars[:1])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._smooth(value, inputs, inverse=False)[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._smooth(value, inputs, inverse=False)[1][0]

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._smooth(value, inputs, inverse=True)[0]


class PathRV(GuidedRV):
    """The path's prior. Its inputs are a generator, the time steps, and every parameter."""

    default_output = 1
    _print_name = ("VariancePath", r"\operatorname{VariancePath}")

    def update(self, node: Any) -> dict[Tensor, Tensor]:
        return {node.inputs[0]: node.outputs[0]}


def path_terms(transition: Transition, v: Tensor, dt: Tensor, p: Values) -> tuple[Tensor, Tensor]:
    """The log densities of a path's first value and of its steps."""
    first = pm.logp(pm.LogNormal.dist(*transition.law.start(p)), v[0])
    return first, transition.step_logp(v, dt, p)


@_logprob.register(PathRV)
def _path_logp(op: PathRV, values: Sequence[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    first, steps = path_terms(op.guide.transition, values[0], *op.guide.unpack(inputs))
    logp = first + steps.sum()
    return pt.switch(pt.isfinite(logp), logp, -np.inf)


def variance_path(smoother: Smoother, dt: Tensor, p: Values) -> Tensor:
    """Add the path `v` to the current model."""
    inputs = [pt.random.shared_rng(seed=None), dt, *vars(p).values()]
    inner = [x.type() for x in inputs]
    transition, (steps, values) = smoother.transition, smoother.unpack(inner)
    start = transition.law.start(values)
    rng, first = pt.random.lognormal(*start, rng=inner[0], return_next_rng=True)
    rng, rest = transition.simulate_path(rng, first, steps, values)
    op = PathRV(inputs=inner, outputs=[rng, pt.concatenate([first[None], rest])], ndim_supp=1)
    op.guide = smoother
    return pm.modelcontext(None).register_rv(
        op(*inputs), "v", dims=("date",), default_transform=smoother
    )
