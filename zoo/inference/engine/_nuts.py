"""Running nutpie's NUTS on a compiled model, and collecting its draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from zoo.backend import nutpie_target
from zoo.inference.engine._compile import CompiledModel
from zoo.inference.engine._recorder import Recorder
from zoo.inference.engine._views import View, view_of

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
_SHORTENED = {
    # NUTS would run on for half a turn or more. That serves means better than independent draws
    # would, but tails no better than this does, at over twice the cost.
    "target_integration_time": 2.45,
    # A trial step may be longer than that. nutpie would then take none, and an acceptance rate of
    # 0 / 0 would end its tuning for good.
    "mindepth": 1,
    # Under a least depth nutpie skips only some checks for a turn, which would narrow the draws.
    "check_turning": False,
}


class Run(NamedTuple):
    """What NUTS drew. Each array starts with the axes (chain, draw)."""

    points: np.ndarray
    records: list[np.ndarray]
    """Each output of `CompiledModel.record`."""
    statistics: xr.Dataset


type Sampler = Callable[..., Run]
"""`run_nuts`, or anything that takes its arguments."""


def run_nuts(
    compiled: CompiledModel,
    *,
    random_seed: int,
    progressbar: bool,
    draws: int,
    thin: int = 1,
    shortened: bool = False,
    starts: np.ndarray | None = None,
    earlier: np.ndarray | None = None,
    straighten: bool = True,
    **settings: Any,
) -> Run:
    """Sample, and keep the last of each `thin` draws. Chains begin at any `starts`, in rows.

    The points of an `earlier` run, if they are enough, `straighten` the coordinates and set the
    starts. Trajectories that are `shortened` suit a posterior near the standard normal. The other
    settings are nutpie's: `tune`, `chains`, `cores` and `target_accept`.
    """
    import nutpie

    recorder = Recorder(compiled, settings["chains"], draws, settings["tune"], thin)
    view = view_of(compiled, starts, earlier if straighten else None)

    def listener() -> Callable[[np.ndarray], None]:
        listen = recorder.listener()
        return lambda position: listen(view.point(position)[0])

    target = nutpie_target(compiled.size, view.density(recorder.density), listener, view.start)
    # Not blocking: nutpie would answer Ctrl-C with the unfinished chains as if they were a fit.
    sampler = nutpie.sample(
        target,
        draws=draws * thin,
        seed=random_seed,
        progress_bar=progressbar,
        blocking=False,
        # The transformed posterior is nearly standard normal. Integrating that part exactly
        # doubles the step size.
        exact_normal_trajectory=True,
        # On an exactly normal one the steps would grow to half a turn, which only flips the sign.
        # At this size three steps make a trajectory.
        max_step_size=1.2,
        **(_SHORTENED if shortened else {}),
        **settings,
    )
    try:
        trace = sampler.wait()
    except BaseException:
        sampler.cancel()
        raise
    statistics = trace["sample_stats"].to_dataset()[list(_STATISTICS)].rename(_STATISTICS)
    if thin > 1:
        statistics = _thinned(statistics, thin)
    statistics.attrs = {"warmup_gradients": int(trace["warmup_sample_stats"]["n_steps"].sum())}
    positions = trace["posterior"]["point"].to_numpy()[:, thin - 1 :: thin]
    points, log_jacobians = _as_points(view, positions)
    statistics["lp"] = statistics["lp"] - log_jacobians
    return Run(points, recorder.complete(points, settings["cores"]), statistics)


def _as_points(view: View, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points, log_jacobians = np.empty(positions.shape), np.empty(positions.shape[:2])
    for index in np.ndindex(log_jacobians.shape):
        points[index], log_jacobians[index] = view.point(positions[index])
    return points, log_jacobians


def _thinned(statistics: xr.Dataset, thin: int) -> xr.Dataset:
    """A kept draw answers for the steps and divergences of those before it."""
    kept = statistics.isel(draw=slice(thin - 1, None, thin))
    for name in ("n_steps", "diverging"):
        groups = statistics[name].to_numpy().reshape(*kept[name].shape, thin)
        kept[name] = kept[name].copy(data=groups.sum(axis=-1).astype(groups.dtype))
    return kept.assign_coords(draw=np.arange(kept.sizes["draw"]))
