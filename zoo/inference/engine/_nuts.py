"""Running nutpie's NUTS on a compiled model, and collecting its draws."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from zoo.backend import nutpie, nutpie_target
from zoo.inference.engine._compile import CompiledModel
from zoo.inference.engine._recorder import Recorder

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


class Run(NamedTuple):
    """What NUTS drew. Each array starts with the axes (chain, draw)."""

    points: np.ndarray
    records: list[np.ndarray]
    """Each output of `CompiledModel.record`."""
    statistics: xr.Dataset


def run_nuts(
    compiled: CompiledModel, *, random_seed: int, progressbar: bool, **settings: Any
) -> Run:
    """Sample. The settings are nutpie's: `draws`, `tune`, `chains`, `cores`, `target_accept`."""
    recorder = Recorder(compiled, settings["chains"], settings["draws"], settings["tune"])
    target = nutpie_target(compiled.size, recorder.density, recorder.listener, compiled.start)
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
        # At this size three steps make a trajectory.
        max_step_size=1.2,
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
    points = trace["posterior"]["point"].to_numpy()
    return Run(points, recorder.complete(points, settings["cores"]), statistics)
