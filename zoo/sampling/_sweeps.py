"""Running a scheme of Metropolis steps, and collecting its draws as those of NUTS are."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from zoo.backend import snapshot_of
from zoo.sampling._compile import CompiledModel
from zoo.sampling._nuts import Run
from zoo.steps import Chains, Step, target_of
from zoo.transport import preparations_of

_TRIES = 100  # at a start that has a density


class Sweeps:
    """A sampler that stands where `run_nuts` would. Making one compiles the steps.

    Attributes
    ----------
    takes_surrogate
        Whether the steps can read the compiled model's table. With several pricers, the two
        might number them differently.
    """

    def __init__(
        self, model: pm.Model, compiled: CompiledModel, scheme: Callable[[pm.Model], Sequence[Step]]
    ) -> None:
        # A user's own steps on this model must never see the surrogate prices.
        self._model = snapshot_of(model)
        self._target = target_of(self._model, compiled.key)
        self._steps = scheme(self._model)
        self.takes_surrogate = self._target.count_pricers() == 1
        rng = np.random.default_rng(0)
        start = self._start(compiled, rng)
        self._require_one_density(compiled, start)
        Chains(self._steps, self._target, 0, 1).run(start[None], rng, cores=1, shown=False)

    def _require_one_density(self, compiled: CompiledModel, point: np.ndarray) -> None:
        state, log_jacobian = self._target.coordinates.state(point)
        own = self._target.logp(self._target.terms)(state) + log_jacobian
        if not np.isclose(own, compiled.density(point)[0], rtol=1e-8, atol=1e-5):
            raise ValueError(
                "The steps' density differs from the model's, as it may under a transform of your "
                "own. Use NUTS, or PyMC's own steps with pm.sample."
            )

    def _start(self, compiled: CompiledModel, rng: np.random.Generator) -> np.ndarray:
        """A point within about a standard deviation of the Laplace approximation's mode."""
        centre, spread = compiled.start(), np.ones(compiled.size)
        owners = compiled.owners
        for preparation in preparations_of(self._model):
            for name, (mode, deviation) in preparation.unwhitened.items():
                centre[owners == name], spread[owners == name] = mode, deviation
        for value in self._model.discrete_value_vars:
            spread[owners == value.name] = 0
        for _ in range(_TRIES):
            point = centre + spread * rng.uniform(-1, 1, compiled.size)
            if np.isfinite(compiled.density(point)[0]):
                return point
        return compiled.start()

    def __call__(
        self,
        compiled: CompiledModel,
        *,
        random_seed: int,
        progressbar: bool,
        chains: int,
        cores: int,
        draws: int,
        tune: int,
        starts: np.ndarray | None = None,
        **_of_nuts: Any,
    ) -> Run:
        """Sample under the compiled model's prices. Chains begin at any `starts`, in rows."""
        rng = np.random.default_rng(random_seed)
        if starts is None:
            starts = np.array([self._start(compiled, rng) for _ in range(chains)])
        self._target.use_prices(compiled.table)
        starts = starts[np.arange(chains) % len(starts)]
        points, accepted = Chains(self._steps, self._target, tune, draws).run(
            starts, rng, cores, progressbar
        )
        logp, _, *records = compiled.at_each(points, cores)
        methods = [repr(step) for step in self._steps]
        coords = {"chain": np.arange(chains), "draw": np.arange(draws), "method": methods}
        statistics = {"accepted": (tuple(coords), accepted), "lp": (("chain", "draw"), logp)}
        return Run(points, records, xr.Dataset(statistics, coords))
