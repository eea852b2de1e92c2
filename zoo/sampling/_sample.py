"""Running a sampler, and turning its draws into a fit that records how it was made."""

import json
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from zoo._progress import progress, say
from zoo.backend import GRAPHS, require_gradient
from zoo.blocks import Specification, assemble, changed_data, is_as_built, specification_of
from zoo.results import MAX_PRICER_SHARE, MAX_REVERSION, MIN_ESS, diagnose, salvaging
from zoo.sampling._compile import CompiledModel, prepare
from zoo.sampling._finishing import add_bridge, collect, finish
from zoo.sampling._loop import Mixing, SamplingLoop
from zoo.sampling._surrogate import Outcome
from zoo.sampling._sweeps import Sweeps
from zoo.steps import metropolis_scheme, paper_scheme
from zoo.transport import preparations_of

# Building a model again where its fit shows that one of its approximations is too coarse.


def refined(model: pm.Model, idata: xr.DataTree) -> tuple[pm.Model, list[str]] | None:
    """The same model with exact steps or a finer mesh, and a note on each change.

    It is None if the fit needs neither. A model that a user wrote or changed cannot be built again.
    """
    spec = specification_of(model)
    if not (spec and is_as_built(model)) or changed_data(model):
        return None
    measures, notes = diagnose(idata).measures, []
    reversion = measures.get("reversion_per_step", 0)
    if reversion > MAX_REVERSION.get(spec.transition, 1) and _takes_exact_steps(spec):
        spec = replace(spec, transition="exact")
        notes.append(
            f"One step covered {reversion:.0%} of the variance's way back to its mean, so the "
            'model was fitted again with transition="exact".'
        )
    if measures.get("pricer_share", 0) > MAX_PRICER_SHARE and (
        dynamics := spec.dynamics.with_finer_mesh()
    ):
        spec = replace(spec, dynamics=dynamics)
        notes.append(
            f"The pricer was off by {100 * measures['pricer_error']:.2g} volatility points on some "
            f"dates, so the model was fitted again with refinement={dynamics.record()['refinement']:g}."
        )
    with GRAPHS:
        return (assemble(spec), notes) if notes else None


def _takes_exact_steps(spec: Specification) -> bool:
    if spec.is_transition_given or "exact" not in spec.dynamics.transitions:
        return False
    with suppress(ValueError):
        spec.dynamics.check_extras(spec.priors, "exact")
        return bool(replace(spec, transition="exact").make_transition())
    return False


# Running a sampler, and turning its draws into a fit that records how it was made.


SCHEMES = {"metropolis": metropolis_scheme, "paper": paper_scheme}
COMPILING = "Compiling (slow only the first time for each kind of model), and finding the mode ..."

_ENOUGH_DRAWS = 1000  # in all the chains. Fewer are a quick look, and too few to judge
_WANTED_ESS = 2.5 * MIN_ESS  # with less, chance often lifts some R-hat over its limit


def sample(
    model: pm.Model,
    settings: dict[str, Any],
    progressbar: bool = False,
    *,
    brief: bool = False,
    stand_in: bool = True,
    retry: bool = True,
    notes: Sequence[str] = (),
) -> xr.DataTree:
    """`fit` without its verdict. If `brief`, it lacks what only reports and comparisons need.

    Whatever fails once the draws are there becomes a caution.
    """
    sampler, cautions = settings["sampler"], list[str]()
    say(COMPILING, progressbar)
    with progress("So far", None, progressbar):
        loop = sampling_loop(model, settings, progressbar, stand_in)
    loop.notes += notes
    cautions += (doubts := [str(each.rival) for each in preparations_of(model) if each.rival])
    plan = "Sampling {chains} chains of {tune} warm-up steps and {draws} draws ..."
    say(plan.format(**settings), progressbar)
    began, is_judged = time.perf_counter(), retry and sampler == "nuts"
    outcome = loop.run(partial(_mixing, model, cautions) if is_judged else None)
    idata = _collected(model, outcome, cautions)
    _record_sampling(idata, loop, outcome, time.perf_counter() - began)
    # A paper's chains hardly move, and a marginal likelihood from them would mislead.
    if not (brief or sampler == "paper" or model.discrete_value_vars):
        _add_bridge(idata, model, outcome, settings, cautions, doubts)
    finish(
        idata, model, settings | {"stand_in": stand_in, "retry": is_judged}, cautions, brief=brief
    )
    with salvaging("fitting again with finer approximations", cautions):
        if retry and sampler != "paper" and (better := refined(model, idata)):
            model, changes = better
            say(" ".join(changes), progressbar)
            again = {"brief": brief, "stand_in": stand_in}
            return sample(model, settings, progressbar, **again, notes=[*notes, *changes])
    idata.attrs["svzoo_cautions"] = json.dumps(cautions)
    return idata


def sampling_loop(
    model: pm.Model, settings: dict[str, Any], progressbar: bool = False, stand_in: bool = True
) -> SamplingLoop:
    """Compile the model and fit its transforms, ready for the sampler in the `settings`."""
    options = settings | {"progressbar": progressbar}
    if not (scheme := SCHEMES.get(options.pop("sampler"))):
        require_gradient(model, advice='Use zoo.fit with sampler="metropolis".')
    prepare(model)
    compiled = CompiledModel(model, transported=not scheme)
    if not np.isfinite(compiled.density(compiled.start())[0]):
        raise ValueError(
            "The model gives these data no probability at its starting point. Check the fixed "
            "parameters and the priors against the data's units: all are annual and decimal."
        )
    loop = SamplingLoop(compiled, options, stand_in, partial(say, shown=progressbar))
    if scheme:
        loop.sampler = sweeps = Sweeps(model, compiled, scheme)
        loop.stand_in = stand_in and sweeps.takes_surrogate
    return loop


def _collected(model: pm.Model, outcome: Outcome, cautions: list[str]) -> xr.DataTree:
    groups = outcome.compiled.groups(outcome.run.records)
    return collect(model, groups, outcome.run.statistics, cautions)


def _mixing(model: pm.Model, cautions: list[str], outcome: Outcome) -> Mixing | None:
    with salvaging("judging whether to sample again", cautions):
        found = diagnose(_collected(model, outcome, []))
        is_slow = len(found.problems) > bool(found.divergences)
        can_tell = outcome.run.points[..., 0].size >= _ENOUGH_DRAWS
        return Mixing(found.r_hat, found.ess, found.divergences, _WANTED_ESS * is_slow * can_tell)
    return None


def _record_sampling(
    idata: xr.DataTree, loop: SamplingLoop, outcome: Outcome, seconds: float
) -> None:
    tune = (loop.options | loop.changes)["tune"]
    idata["posterior"].attrs |= {"sampling_time": seconds, "tuning_steps": tune}
    record = {
        "notes": [*loop.notes, *filter(None, [outcome.note])],
        "retried_with": loop.changes,
        "measures": {"stand_in_shift": outcome.weighing.shift} if outcome.weighing else {},
    }
    idata.attrs["svzoo_sampling"] = json.dumps(record)


def _add_bridge(
    idata: xr.DataTree,
    model: pm.Model,
    outcome: Outcome,
    settings: dict[str, Any],
    cautions: list[str],
    doubts: list[str],
) -> None:
    """The surrogate's marginal likelihood, times the mean weight, is the true one."""
    points, logp = outcome.run.points, outcome.run.statistics["lp"].to_numpy()
    seed, cores = settings["random_seed"], settings["cores"]
    add_bridge(idata, model, outcome.compiled, points, logp, seed, cores, cautions, doubts)
    if outcome.weighing and "bridge" in idata:
        ratios = idata["bridge"].to_dataset()
        attrs = ratios.attrs | {"stand_in_se": outcome.weighing.log_ratio_se}
        idata["bridge"] = (ratios + outcome.weighing.log_ratio).assign_attrs(attrs)
