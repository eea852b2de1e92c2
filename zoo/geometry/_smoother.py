"""The change of variables under which NUTS sees a variance path as independent normals.

It is the simulation smoother of `kernels.paths.smoother`, run at the current parameters around a
reference path. The posterior is exact whatever the reference; a poor one only slows the sampler.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

from custom_ops import Smooth
from zoo.backend import Guide, Tensor, flatten
from zoo.equations import Values
from zoo.equations.steps import Transition
from zoo.geometry._coordinates import Coordinate
from zoo.geometry._covariance import CovarianceCoordinate
from zoo.geometry._evidence import Evidence, Reference, Witness, groups_in
from zoo.geometry._hints import Hints
from zoo.geometry._path_steps import Around, rooted_steps, steps_in_logs

# The rows of a smoother's main array. The evidence follows them.
_X, _V, _V_X, _LINEAR, _DIAGONAL, _RETURNS, _KNOWN, _EVIDENCE = range(8)


class BaseSmoother(Guide):
    """The transform of a path. The pilot fit fills its arrays.

    The steps are computed at the current parameters. The evidence of the observations is tabulated
    in them, so that options are priced only once per gradient. The rest is constant.

    Attributes
    ----------
    returns
        Of each step, or NaN.
    rough
        By date, the variances that the pilot fit starts from.
    p
        The tensors that the steps and the observations use. The first are the path's inputs.
    coordinates
        Those of them that the evidence follows.
    shapes
        The shapes of those, then of any other random ones, which stay at the pilot fit's values.
    """

    name = "smooth"

    def __init__(
        self,
        transition: Transition,
        hints: Hints,
        returns: pd.Series,
        rough: pd.Series | pd.DataFrame,
        dt: Tensor,
        p: Values,
        coordinates: Sequence[Coordinate] = (),
        witnesses: Sequence[Witness] = (),
    ) -> None:
        self.transition, self.returns, self.rough = transition, returns, rough
        self.is_rooted = hints.square_root_like and not transition.in_logs
        self.dt, self.p, self._names = dt, p, list(vars(p))
        self.coordinates, self.witnesses = list(coordinates), list(witnesses)
        self.shapes = {each.parameter.name: each.parameter.shape for each in coordinates}
        self._arrays = self._allocate()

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
        return list(self._arrays)

    def survey(self, model: pm.Model, starts: Mapping[Tensor, np.ndarray]) -> None:
        """Learn what the finished model observes. `starts` has a value for each of its paths."""

    def hold(self, values: np.ndarray) -> None:
        """Take note of the pilot fit's values of what `shapes` names."""

    def of_reference(self, v: Tensor, p: Values) -> dict[Tensor, Tensor]:
        """Any further arrays, which start at 0, and how the pilot fit fills each from its path."""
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
        return Values(**dict(zip(self._names, inputs, strict=True)))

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


class Smoother(BaseSmoother):
    """That of one factor."""

    ndim_supp = 1

    @property
    def has_daily_gains(self) -> bool:
        """Under a large covariance, that depends on which buckets a date has."""
        return any(isinstance(each, CovarianceCoordinate) for each in self.coordinates)

    def _allocate(self) -> list[Tensor]:
        # Only two arrays: nutpie's compile time grows steeply with their number.
        rows, gains = _EVIDENCE + self._groups * (self._width + 2), self._groups * self._width
        rows, scalars = (rows + gains, 1) if self.has_daily_gains else (rows, 1 + gains)
        return [
            pytensor.shared(np.zeros((rows, 0)), "smoother_rows", shape=(rows, None)),
            pytensor.shared(np.zeros(scalars), "smoother_scalars", shape=(scalars,)),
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
