"""The smoother of two square-root factors. `kernels.paths.pair_smoother` has the method."""

from collections.abc import Sequence
from itertools import starmap

import numpy as np
import pytensor
import pytensor.tensor as pt

from custom_ops import SmoothPair
from custom_ops.kernels.paths import DIAGONAL, EVIDENCE_COLUMNS, LINEAR
from zoo.backend import Tensor
from zoo.equations import Values
from zoo.equations.steps import MatchedPair
from zoo.geometry._evidence import Evidence, PairReference
from zoo.geometry._smoother import BaseSmoother

# The columns of its main array: the kernel's reference, each step's return, and constant evidence.
_LEADER, _RETURNS, _KNOWN, _REST = range(2, 6)


class PairSmoother(BaseSmoother):
    """The transform of a path with the axes (date, factor)."""

    ndim_supp = 2
    transition: MatchedPair

    def _allocate(self) -> list[Tensor]:
        """The main array, the evidence's slopes and its precision, and the bends and gains."""
        followed = self._groups * self._width
        shapes = [(None, _REST + EVIDENCE_COLUMNS), (followed, None), (self._groups, None)]
        names = "smoother_dates", "smoother_slopes", "smoother_blocks", "smoother_scalars"
        return [
            pytensor.shared(np.zeros([n or 0 for n in shape]), name, shape=shape)
            for name, shape in zip(names, [*shapes, (2 + followed,)], strict=True)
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
        given = table[:, :_LEADER], table[:, _RETURNS], table[:, _KNOWN]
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
        return SmoothPair(inverse)(*arguments, given, table[:, :_RETURNS], scalars[:2])
