"""One fit from the runs in two modes of a posterior, between which chains do not pass."""

import json

import numpy as np
import xarray as xr
from scipy import special, stats

from zoo.results import diagnose, parameter_draws
from zoo.sampling._finishing import MAX_SE, bridge_estimate
from zoo.transport import Rival

_APART, _ALIKE = 0.01, 0.35  # shares of the draws that lie on the other run's side
_BY_DRAW = "posterior", "log_likelihood", "log_prior", "sample_stats"


def pool(first: xr.DataTree, second: xr.DataTree, rival: Rival, seed: int) -> None:
    """Give the first run the second's draws in proportion to their marginal likelihoods.

    If the runs agree, the chains pass between the modes and the first stands. If they overlap
    otherwise, or a mode's mass is in doubt, the first is marked as unconverged.
    """
    record, overlap = json.loads(first.attrs["svzoo_sampling"]), _overlap(first, second)
    (own, own_se), (other, other_se) = (
        bridge_estimate(x["bridge"].dataset) for x in (first, second)
    )
    is_sound = diagnose(second).converged and max(own_se, other_se) <= MAX_SE
    if overlap > _ALIKE:
        record["notes"].append("Chains from a second mode of the posterior found the same draws.")
    elif overlap < _APART and is_sound:
        share = float(special.expit(other - own))
        _take_draws(first, second, share, np.random.default_rng([seed, 3]))
        ratios = first["bridge"].to_dataset()
        se = np.hypot(ratios.attrs.get("stand_in_se", 0.0), share * np.hypot(own_se, other_se))
        attrs = ratios.attrs | {"stand_in_se": se}
        first["bridge"] = (ratios + np.logaddexp(0, other - own)).assign_attrs(attrs)
        record["measures"]["second_mode_share"] = share
        record["notes"].append(
            f"The posterior has a second mode, near {rival.place}. It was sampled apart, and has "
            f"{share:.0%} of the draws, by its marginal likelihood. A mean may lie between the two."
        )
    else:
        record["problems"] = [f"{rival} A run from there could not settle its weight."]
    first["posterior"].attrs["sampling_time"] += second["posterior"].attrs["sampling_time"]
    first.attrs["svzoo_sampling"] = json.dumps(record)


def _overlap(first: xr.DataTree, second: xr.DataTree) -> float:
    """The share of draws that Fisher's discriminant, on ranks, puts in the wrong run."""
    runs = [np.array([x.ravel() for x in parameter_draws(y).values()]).T for y in (first, second)]
    ranks = stats.rankdata(np.vstack(runs), axis=0)
    ranks, is_first = ranks - ranks.mean(axis=0), np.arange(len(ranks)) < len(runs[0])
    score = ranks @ np.linalg.lstsq(ranks, is_first - 0.5)[0]
    return float(np.mean((score > np.median(score)) != is_first))


def _take_draws(
    first: xr.DataTree, second: xr.DataTree, share: float, rng: np.random.Generator
) -> None:
    sizes = first["posterior"].sizes
    count = sizes["chain"] * sizes["draw"]
    is_taken = (rng.permutation(count) < round(share * count)).reshape(sizes["chain"], -1)
    for group in (name for name in _BY_DRAW if name in first.children):
        for name, values in first[group].data_vars.items():
            values.values = drawn = np.require(values.to_numpy(), requirements="W")
            drawn[is_taken] = second[group].dataset[name].to_numpy()[is_taken]
