"""Dynamics of one factor that a PDE prices, and of a sum of factors."""

from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from functools import reduce
from operator import add
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from custom_ops import DiffusionValues, grid_of
from zoo.backend import Tensor
from zoo.data import MarketData, quoted_vols
from zoo.equations._priors import Values
from zoo.equations.dynamics._dynamics import Contracts, Dynamics
from zoo.ops import pde_coefficients
from zoo.pricing import Mesh, checked_refinement

# Pricing for any law that gives its drift, diffusion and risk premium.


_FINEST = 4
_MONTH = 21  # steps
_DEEPEST = 8  # how far stale prices can take the mesh below the implied variances


class OneFactor(Dynamics):
    """A law that is priced by the PDE of its characteristic function."""

    def __init__(self, refinement: float) -> None:
        self.refinement = checked_refinement(refinement, _FINEST)

    @abstractmethod
    def premium(self, v: Tensor, p: Values) -> Tensor:
        """The real-world drift of the variance minus the risk-neutral one."""

    def mesh(self, data: MarketData, maturity: np.ndarray) -> np.ndarray:
        implied = quoted_vols(data) ** 2
        lowest = np.quantile(implied, 0.01)
        # With a large premium and fast reversion, the spot variance lies far below the implied.
        realised = (data.returns**2 / data.dt).rolling(_MONTH, _MONTH // 2).mean()
        calm = np.maximum(realised.quantile(0.05), lowest / _DEEPEST)
        # Both are averages, so the spot variance ranges wider than they do.
        variances = np.fmin(lowest, calm) / 2, implied.max()
        return Mesh(variances, (maturity.min(), maturity.max()), self.refinement).packed

    def _solve(self, v: Tensor, contracts: Contracts, p: Values, average: bool) -> Tensor:
        grid = grid_of(contracts.mesh)
        drift = self.drift(grid, p) - self.premium(grid, p)
        size = self.priced_size(self.diffusion(grid, p), p)
        jumps = None
        if self.jumps:
            rate = self.jumps.priced_rate(self.jumps.rate(grid, p), p)
            sizes = self.jumps.priced_sizes(p)
            jumps = rate, sizes.jump_mean, sizes.jump_sd
        coefficients = pde_coefficients(grid, drift, size, self.priced_rho(p), jumps)
        quotes = contracts.log_moneyness, contracts.maturity, v, contracts.order
        return DiffusionValues(average)(*quotes, coefficients, contracts.mesh)[0]

    def time_value(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        return pt.maximum(self._solve(v, contracts, p, average=False), 0.0)

    def average_variance(self, v: Tensor, contracts: Contracts, p: Values) -> Tensor:
        return self._solve(v, contracts, p, average=True)

    def derived(self, p: Values) -> dict[str, Tensor]:
        of_jumps = {"jump_mean_q": self.jumps.priced_sizes(p).jump_mean} if self.jumps else {}
        return super().derived(p) | of_jumps

    def more_accurate(self) -> tuple[Dynamics, str]:
        finer = self._refined(2 * self.refinement)
        return finer, f"Build the model with refinement={min(1.5 * self.refinement, _FINEST):g}."

    def with_finer_mesh(self) -> Dynamics | None:
        is_finest = self.refinement >= _FINEST
        return None if is_finest else self._refined(min(1.5 * self.refinement, _FINEST))

    def _refined(self, refinement: float) -> Dynamics:
        finer = copy(self)
        finer.refinement = refinement
        return finer


# A variance that is the sum of independent factors.


class FactorSum(Dynamics):
    """All follow the law `each`, whose parameters here end in the factor's name.

    The v of every method has the `factors` on its last axis. Only `growth` takes their sum.
    """

    each: ClassVar[Dynamics]
    path_name = "factors"

    def total(self, v: Any) -> Any:
        return reduce(add, (v[..., i] for i in range(len(self.factors))))

    def parts(self, p: Values) -> list[Values]:
        """Each factor's parameters, under the names that `each` knows."""

        def part(end: str) -> Values:
            return Values(**{x.removesuffix(end): y for x, y in vars(p).items() if x.endswith(end)})

        return [part(f"_{name}") for name in self.factors]

    def split(self, v: Tensor, p: Values) -> list[tuple[Tensor, Values]]:
        """Each factor's variance and parameters."""
        return [(v[..., i], part) for i, part in enumerate(self.parts(p))]

    def by_factor(self, of: Callable[[Tensor, Values], Tensor], v: Tensor, p: Values) -> Tensor:
        """A function of one factor's variance and parameters, for all of them."""
        return pt.stack([of(*part) for part in self.split(v, p)], axis=-1)

    def drift(self, v: Tensor, p: Values) -> Tensor:
        return self.by_factor(self.each.drift, v, p)

    def diffusion(self, v: Tensor, p: Values) -> Tensor:
        return self.by_factor(self.each.diffusion, v, p)

    def with_the_price(self, v: Tensor, p: Values) -> Tensor:
        return self.by_factor(self.each.with_the_price, v, p)

    def start(self, p: Values) -> tuple[Tensor, Tensor]:
        means, sds = zip(*map(self.each.start, self.parts(p)), strict=True)
        return pt.stack(means), pt.stack(sds)

    def speed(self, v: float, p: Values) -> Tensor:
        speeds = [self.each.speed(v, part) for part in self.parts(p)]
        return pt.stack(pt.broadcast_arrays(*speeds), axis=-1)
