"""The grids on which `custom_ops.kernels.pde` solves a law's PDE."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from zoo.pricing._arguments import Floats


@dataclass(frozen=True)
class Mesh:
    """Grids for spot variances and maturities in given ranges.

    They depend on no parameter, so that prices are smooth functions of the parameters. Each step
    up in `refinement` makes them finer and wider.
    """

    variances: tuple[float, float]
    maturities: tuple[float, float]
    refinement: float = 1.0

    @property
    def shift(self) -> float:
        """The grid is even in v under about this variance, and even in log v over it."""
        return self.variances[0] / (8 * self.refinement**3)

    @property
    def grid(self) -> Floats:
        """From next to zero, through the usual variances, and on in growing steps."""
        step = 0.2 / self.refinement
        core = math.log(4 * self.variances[1] / self.shift)
        x = [1e-9]
        while x[-1] < core + 4 + 2 * self.refinement:
            x.append(x[-1] + step * math.hypot(1, max(x[-1] - core, 0) * 0.8))
        return self.shift * np.expm1(x)

    @property
    def times(self) -> Floats:
        """Zero, then a geometric series that spans the maturities with room to interpolate."""
        step = 0.25 / self.refinement
        low, high = np.log(self.maturities)
        return np.r_[
            0,
            np.exp(low + step * np.arange(-3 * self.refinement, max((high - low) / step + 1.5, 4))),
        ]

    @property
    def packed(self) -> Floats:
        """The shift, the Fourier nodes' spacing and blocks, the grid's length, grid and times."""
        from custom_ops.kernels.vector import WIDTH

        # Far from the money the error is about 1e-4 of the forward at 0.2, and 1e-9 at 0.05.
        spacing = max(0.2 / (self.refinement * max(self.refinement, 1)), 0.04)
        reach = 16 * self.refinement**2 / math.sqrt(self.variances[0] * self.maturities[0])
        blocks = math.ceil(math.asinh(2 * reach) / spacing / WIDTH)
        return np.r_[self.shift, spacing, blocks, len(self.grid), self.grid, self.times]


def checked_refinement(refinement: float, most: float = 4) -> float:
    if not (isinstance(refinement, Real) and 0.5 <= refinement <= most):
        raise ValueError(f"refinement must lie between 0.5 and {most}, not {refinement!r}")
    return float(refinement)
