"""Running nutpie's NUTS on a compiled model, and collecting its draws."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import xarray as xr

from zoo.inference._compile import CompiledModel
from zoo.inference._startup import nutpie

# nutpie's names, and those of ArviZ's schema.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


def run_nuts(
    compiled: CompiledModel, *, random_seed: int, progressbar: bool, **settings: float
) -> tuple[np.ndarray, xr.Dataset]:
    """Return the points, as (chain, draw, position), and the sampler's statistics."""
    target = nutpie.compiled_pyfunc.from_pyfunc(
        compiled.size,
        make_logp_fn=lambda: compiled.density,
        make_expand_fn=lambda *_: lambda point: {"point": np.array(point)},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(compiled.size,)],
        expanded_names=["point"],
        make_initial_point_fn=compiled.start,
    )
    # Not blocking: nutpie would answer Ctrl-C with the unfinished chains as if they were a fit.
    sampler = nutpie.sample(
        target,
        seed=random_seed,
        progress_bar=progressbar,
        blocking=False,
        # The transformed posterior is nearly standard normal. Integrating that part exactly
        # doubles the step size.
        exact_normal_trajectory=True,
        # On an exactly normal one the steps would grow to half a turn, which only flips the sign.
        max_step_size=0.75,
        **settings,
    )
    try:
        trace = sampler.wait()
    except BaseException:
        if not sampler.is_finished:
            sampler.cancel()
        raise
    statistics = trace["sample_stats"].to_dataset()[list(_STATISTICS)].rename(_STATISTICS)
    statistics.attrs = {"warmup_gradients": int(trace["warmup_sample_stats"]["n_steps"].sum())}
    return trace["posterior"]["point"].to_numpy(), statistics


def record_draws(compiled: CompiledModel, points: np.ndarray, cores: int) -> list[np.ndarray]:
    """`CompiledModel.record` at every point, each output as (chain, draw, ...)."""
    chains, draws, _ = points.shape
    arrays = [np.empty((chains, draws, *np.shape(x))) for x in compiled.record(points[0, 0])]

    def fill(chain: int) -> None:
        for draw, point in enumerate(points[chain]):
            for array, value in zip(arrays, compiled.record(point), strict=True):
                array[chain, draw] = value

    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(fill, range(chains)))
    return arrays
