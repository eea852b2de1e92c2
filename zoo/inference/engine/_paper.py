"""Running a paper's own sampler."""

import warnings

import numpy as np
import pymc as pm
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms

from zoo.blocks import PathRV
from zoo.inference._salvage import salvaging
from zoo.steps import Target, paper_scheme, target_of


def run_paper(
    model: pm.Model,
    cautions: list[str],
    *,
    random_seed: int,
    progressbar: bool,
    chains: int,
    **settings: int,
) -> tuple[dict[str, dict[str, np.ndarray]], xr.Dataset]:
    """The arrays of the groups that have draws, and the steps' acceptance."""
    starts, plain = Target(model), remove_value_transforms(model)
    rng, steps = np.random.default_rng(random_seed), paper_scheme(plain)
    # The steps need no coordinates, but the pilot fit's give each chain its own start.
    points = [starts.point(starts.start()) for _ in range(chains)]
    points = [{k: x + rng.uniform(-1, 1, x.shape) for k, x in each.items()} for each in points]
    # Python warns of any fork beside threads. Those here are idle pools of BLAS's.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
        trace = pm.sample(
            model=plain,
            step=steps,
            chains=chains,
            initvals=[starts.state(point) for point in points],
            random_seed=rng,
            progressbar=progressbar,
            quiet=not progressbar,
            compute_convergence_checks=False,
            compile_kwargs={"mode": "FAST_COMPILE"},
            **settings,
        )
    shape = trace["posterior"].sizes["chain"], trace["posterior"].sizes["draw"]
    if shape != (chains, settings["draws"]):
        raise KeyboardInterrupt  # PyMC answers Ctrl-C with what it has
    posterior = {
        x.name: trace["posterior"][x.name].to_numpy() for x in plain.free_RVs + plain.deterministics
    }

    groups = {"posterior": posterior}
    with salvaging("computing the log likelihood", cautions):
        groups |= _log_densities(plain, posterior, shape)
    accepted = np.reshape(trace["sample_stats"]["accepted"].to_numpy(), (*shape, len(steps)))
    coords = {
        "chain": np.arange(chains),
        "draw": np.arange(shape[1]),
        "method": list(map(repr, steps)),
    }
    return groups, xr.Dataset({"accepted": (tuple(coords), accepted)}, coords)


def _log_densities(
    plain: pm.Model, posterior: dict[str, np.ndarray], shape: tuple[int, int]
) -> dict[str, dict[str, np.ndarray]]:
    target = target_of(plain)
    priors = [rv.name for rv in plain.free_RVs if not isinstance(rv.owner.op, PathRV)]
    scored = ["quotes"] * ("quotes" in target.terms)
    terms = target.function([target.terms[name] for name in scored + priors])
    rows = [terms({name: posterior[name][i] for name in target.names}) for i in np.ndindex(shape)]
    arrays = {
        name: np.reshape(values, shape + values[0].shape)
        for name, values in zip(scored + priors, zip(*rows, strict=True), strict=True)
    }
    return {
        "log_likelihood": {name: arrays[name] for name in scored},
        "log_prior": {name: arrays[name] for name in priors},
    }
