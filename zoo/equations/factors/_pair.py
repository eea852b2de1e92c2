"""A variance that is the sum of two independent factors."""

from collections.abc import Callable
from typing import ClassVar

import pytensor.tensor as pt

from zoo.backend import Tensor
from zoo.equations._values import Values
from zoo.equations.factors._law import Law


class FactorPair(Law):
    """Both follow the law `each`, whose parameters here end in the factor's name.

    The v of every method has both factors on its last axis. Only `growth` takes their sum.
    """

    each: ClassVar[Law]
    factors = ("fast", "slow")
    path_name = "factors"

    def parts(self, p: Values) -> list[Values]:
        """Each factor's parameters, under the names that `each` knows."""

        def part(end: str) -> Values:
            return Values(**{x.removesuffix(end): y for x, y in vars(p).items() if x.endswith(end)})

        return [part(f"_{name}") for name in self.factors]

    def split(self, v: Tensor, p: Values) -> list[tuple[Tensor, Values]]:
        """Each factor's variance and parameters."""
        return [(v[..., i], part) for i, part in enumerate(self.parts(p))]

    def by_factor(self, of: Callable[[Tensor, Values], Tensor], v: Tensor, p: Values) -> Tensor:
        """A function of one factor's variance and parameters, for both."""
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
