"""The latent variance path: a real random variable that NUTS sees as independent normals.

Around a reference path, the log density of the path's coordinate x is close to a quadratic with a
tridiagonal precision. A Kalman smoother's square root of that quadratic, at the current
parameters, maps standard normal z to x. The posterior is exact whatever the reference; a poor one
only slows the sampler.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob

from custom_ops.kernels.smoother import NUDGE
from custom_ops.smoother import GaussNewton, Smooth
from zoo.models._euler import Euler
from zoo.models._evaluate import Tensor
from zoo.models._guided import Guide, GuidedRV
from zoo.models._parameters import Coordinate
from zoo.models._priors import POSITIVE, Values


@dataclass(frozen=True)
class RootScale:
    """``x = vol - bend^2 / vol``, in which a square-root variance has shocks of constant size.

    It is the volatility itself, bent below `bend` so that it covers the whole real line.
    """

    def coordinate(self, v: Any, bend: Any) -> Any:
        return v**0.5 - bend**2 / v**0.5

    def variance(self, x: Any, bend: Any) -> Any:
        return ((x + (x * x + 4 * bend**2) ** 0.5) / 2) ** 2

    def slope(self, v: Any, bend: Any) -> Any:
        """dv/dx."""
        return 2 * v**0.5 * v / (v + bend**2)


class Smoother(Guide):
    """The change of variables for the path. The pilot fit fills in its arrays.

    The band (see `custom_ops.kernels.smoother`) is the sum of three parts. That of the
    transition's shocks is computed at the current parameters. That of each observation is linear
    in them, so that options are priced only once per gradient. The `rest` is constant.
    """

    name = "smooth"
    ndim_supp = 1

    def __init__(
        self,
        transition: Euler,
        returns: Tensor,
        names: Sequence[str],
        coordinates: Sequence[Coordinate],
        observations: int,
    ) -> None:
        self.transition, self.returns, self.scale = transition, returns, RootScale()
        self.names, self.coordinates = list(names), list(coordinates)

        def shared(name: str, *shape: int | None, dtype: str = "float64") -> Any:
            empty = np.zeros([n or 0 for n in shape], dtype)
            return pytensor.shared(empty, f"smoother_{name}", shape=shape)

        self.bend = shared("bend")
        self.reference = shared("reference", None)
        self.nudged = shared("nudged", 3, None)
        self.shock_date = shared("shock_date", None, dtype="int64")
        self.rest = shared("rest", 3, None)
        # Per observation: log weight = gains . (1, coordinates), and
        # band = weight (slopes . (1, levels), diagonal, off-diagonal).
        width = len(coordinates) + 1
        self.gains = [shared(f"gains_{i}", width) for i in range(observations)]
        self.slopes = [shared(f"slopes_{i}", width, None) for i in range(observations)]
        self.precisions = [shared(f"precision_{i}", 2, None) for i in range(observations)]

    def arrays(self) -> list[Tensor]:
        own = [self.returns, self.bend, self.reference, self.nudged, self.shock_date, self.rest]
        return own + self.gains + self.slopes + self.precisions

    def zero(self) -> Tensor:
        return pt.zeros_like(self.reference)

    def move_to(self, v: np.ndarray, bend: float) -> None:
        """Take the variances v as the reference path."""
        dates = np.arange(len(v))
        x = self.scale.coordinate(v, bend)
        nudges = NUDGE * np.array([np.zeros(len(v)), 1 - dates % 2, dates % 2])
        self.bend.set_value(np.array(bend))
        self.reference.set_value(x)
        self.nudged.set_value(self.scale.variance(x + nudges, bend))
        self.shock_date.set_value(np.concatenate([dates, dates[1:]]))

    def features(self, p: Values) -> tuple[Tensor, Tensor]:
        """(1, coordinates) and (1, levels). The level of a positive parameter undoes its log."""
        coordinates = [c.of(p) for c in self.coordinates]
        levels = [
            pt.exp(x) if c.parameter.domain == POSITIVE else x
            for c, x in zip(self.coordinates, coordinates, strict=True)
        ]
        one = pt.constant(1.0, dtype="float64")
        return pt.stack([one, *coordinates]), pt.stack([one, *levels])

    def band(self, dt: Tensor, p: Values) -> Tensor:
        shocks = self.transition.shocks(self.returns, self.nudged, dt, p)
        band = GaussNewton()(shocks, self.shock_date, self.reference) + self.rest
        coordinates, levels = self.features(p)
        for gains, slopes, precision in zip(self.gains, self.slopes, self.precisions, strict=True):
            pull = (levels[:, None] * slopes).sum(axis=0, keepdims=True)
            band += pt.exp((gains * coordinates).sum()) * pt.concatenate([pull, precision])
        return band

    def unpack(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Values]:
        """The time steps and the parameters among the path's inputs."""
        _, dt, *parameters = inputs
        return dt, Values(**dict(zip(self.names, parameters, strict=True)))

    def _smooth(self, z: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        step, log_jacobian, factor = Smooth()(self.band(*self.unpack(inputs)), z)
        return self.scale.variance(self.reference + step, self.bend), log_jacobian[0], factor

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._smooth(value, inputs)[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        v, log_jacobian, _ = self._smooth(value, inputs)
        return log_jacobian + pt.log(self.scale.slope(v, self.bend)).sum()

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        factor = self._smooth(self.zero(), inputs)[2]
        root, lower, pull = factor[0], factor[1], factor[2]
        step = self.scale.coordinate(value, self.bend) - self.reference
        return step[:-1].inc(lower[1:] * step[1:]) / root - pull * root


class PathRV(GuidedRV):
    """The path's prior. Its inputs are a generator, the time steps, and every parameter."""

    default_output = 1
    _print_name = ("VariancePath", r"\operatorname{VariancePath}")

    def update(self, node: Any) -> dict[Tensor, Tensor]:
        return {node.inputs[0]: node.outputs[0]}


@_logprob.register(PathRV)
def _path_logp(op: PathRV, values: Sequence[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    logp = op.guide.transition.path_logp(values[0], *op.guide.unpack(inputs))
    return pt.switch(pt.isfinite(logp), logp, -np.inf)


def variance_path(smoother: Smoother, dt: Tensor, p: Values) -> Tensor:
    """Add the path `v` to the current model."""
    inputs = [pt.random.shared_rng(seed=None), dt, *vars(p).values()]
    inner = [x.type() for x in inputs]
    outputs = smoother.transition.simulate_path(inner[0], *smoother.unpack(inner))
    op = PathRV(inputs=inner, outputs=list(outputs), ndim_supp=1)
    op.guide = smoother
    return pm.modelcontext(None).register_rv(op(*inputs), "v", dims=("date",), default_transform=smoother)
