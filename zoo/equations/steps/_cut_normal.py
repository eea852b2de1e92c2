"""A normal law that is cut to the range from zero to an upper end."""

from typing import NamedTuple

import pytensor.tensor as pt

from custom_ops import LogNormalMass
from zoo.backend import Tensor
from zoo.equations.steps._returns import normal_rank, score_at


class CutNormal(NamedTuple):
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

    def given(self, surprise: Tensor, slope: Tensor, noise: Tensor) -> "CutNormal":
        """The law once ``slope x`` is seen with normal noise of that variance.

        The `surprise` is what was seen, less ``slope centre``.
        """
        total = slope**2 * self.spread + noise
        centre = self.centre + slope * self.spread * surprise / total
        return CutNormal(centre, self.spread * noise / total, self.top)
