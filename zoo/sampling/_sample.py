"""Running a sampler until its chains mix, and turning their draws into a fit."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from zoo._progress import progress, say
from zoo.backend import GRAPHS, require_gradient
from zoo.blocks import Specification, assemble, changed_data, is_as_built, specification_of
from zoo.results import MAX_PRICER_SHARE, MAX_REVERSION, MIN_ESS, diagnose, salvaging
from zoo.sampling._compile import CompiledModel, Start, prepare
from zoo.sampling._finishing import add_bridge, collect, finish
from zoo.sampling._modes import pool
from zoo.sampling._nuts import Sampler, run_nuts
from zoo.sampling._surrogate import Outcome, run_with_surrogate
from zoo.sampling._sweeps import Sweeps
from zoo.steps import metropolis_scheme, paper_scheme
from zoo.transport import preparations_of

# The one sampling loop, for fits, rolling refits and calibration.
#
# A run that is near to converging is followed by another, twice at most, with smaller steps and
# twice the warm-up. If its chains mixed slowly, the next also has longer ones, thinned, in
# coordinates that are learnt from its draws.


_NEAR_R_HAT = (1.2, 1.05)  # of the first run and of the second. Beyond these, more is wrong
_NEAR_DIVERGENCES = 0.03  # of the draws
_FEWER_REFUSALS = (1, 2, 8, 24)  # than at the first run's target_accept
_MOST_GROWTH = 3  # of the chains' length, from one run to the next
_AMPLE_DRAWS = 4000  # for shortened trajectories, whose draws are worth less


class Mixing(NamedTuple):
    """How a run did."""

    r_hat: float
    ess: float
    divergences: int
    wanted_ess: float = 0.0
    """What a further run should aim at, or 0 if this one's chains mixed well enough."""


type Judge = Callable[[Outcome], Mixing | None]
"""It returns None for a run that should stand as it is."""


@dataclass
class SamplingLoop:
    """The `options` are those of `run_nuts`, or of another `sampler`."""

    compiled: CompiledModel
    options: dict[str, Any]
    stand_in: bool = True
    tell: Callable[[str], None] = lambda _: None
    sampler: Sampler = run_nuts
    notes: list[str] = field(default_factory=list)
    """A sentence on each further run."""
    changes: dict[str, Any] = field(default_factory=dict)
    """The options in which the last run differed from the first."""

    def run(self, judge: Judge | None = None) -> Outcome:
        """The last run. Without a `judge` that is the first, and has whole trajectories."""
        total = self.options["chains"] * self.options["draws"]
        # Quotes leave the transported posterior so near normal that short trajectories do.
        is_normal = self.compiled.is_standard and bool(self.compiled.scored)
        shortened = bool(judge) and is_normal and total >= _AMPLE_DRAWS
        outcome, caution = self._once(shortened=shortened), 0
        for runs, limit in enumerate(_NEAR_R_HAT if judge else (), 1):
            found = judge and judge(outcome)
            if not (found and (found.wanted_ess or found.divergences)):
                break
            if not found.r_hat <= limit or found.divergences > _NEAR_DIVERGENCES * total:
                break
            caution = min(caution + 1 + bool(found.divergences), len(_FEWER_REFUSALS) - 1)
            # Whole trajectories about double the ESS of shortened ones.
            self._plan(found, runs, caution, found.ess * (2 if shortened and runs == 1 else 1))
            # Coordinates that are learnt from one run can go wrong in a long tail. So divergences
            # first get smaller steps alone, unless the chains must also grow.
            is_learnt = runs > 1 or not found.divergences or "thin" in self.changes
            points = outcome.run.points
            del outcome  # whose draws may fill most of the memory
            outcome = self._once(earlier=points, straighten=is_learnt)
        return outcome

    def _plan(self, found: Mixing, runs: int, caution: int, expected_ess: float) -> None:
        accept = 1 - (1 - self.options["target_accept"]) / _FEWER_REFUSALS[caution]
        growth = min(max(ceil(found.wanted_ess / expected_ess), 1), _MOST_GROWTH)
        thin = self.changes.get("thin", 1) * growth
        self.changes = {"target_accept": accept, "tune": 2 * self.options["tune"]}
        faults, cures = [], [f"smaller steps (target_accept={accept:.4g})"]
        if found.divergences:
            faults.append(f"{found.divergences} divergence{'s' * (found.divergences > 1)}")
        if found.wanted_ess:
            faults.append(f"slow chains (R-hat {found.r_hat:.3f}, ESS {found.ess:,.0f})")
        if thin > 1:
            self.changes["thin"] = thin
            cures.append(f"chains {thin} times as long, thinned to the draws asked for")
        last, new = ("first", "second", "third")[runs - 1 : runs + 1]
        note = f"A {last} run had {' and '.join(faults)}, so a {new} took {' and '.join(cures)}."
        self.tell(note)
        self.notes.append(note)

    def _once(self, **how: Any) -> Outcome:
        options = self.options | self.changes | how
        if self.stand_in:
            return run_with_surrogate(self.compiled, options, self.tell, self.sampler)
        return Outcome(self.sampler(self.compiled, **options), self.compiled)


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
            "dates, so the model was fitted again with "
            f"refinement={dynamics.record()['refinement']:g}."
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
_SEARCHES = 4  # for the mode. A quick look, a rolling refit and a calibration make one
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
    is_judged, seed = retry and sampler == "nuts", settings["random_seed"]
    # A paper's chains hardly move, and a marginal likelihood from them would mislead.
    has_bridge = not (brief or sampler == "paper" or model.discrete_value_vars)
    is_thorough = not brief and settings["chains"] * settings["draws"] >= _ENOUGH_DRAWS

    def run(searches: int, start: Start | None = None) -> xr.DataTree:
        with progress("So far", None, progressbar):
            loop = sampling_loop(model, settings, progressbar, stand_in, searches, start)
        loop.notes += notes
        plan = "Sampling {chains} chains of {tune} warm-up steps and {draws} draws ..."
        say(plan.format(**settings), progressbar)
        began = time.perf_counter()
        outcome = loop.run(partial(_mixing, model, cautions) if is_judged else None)
        groups = outcome.compiled.groups(outcome.run.records)
        groups = {"posterior": groups["posterior"]} if brief else groups
        idata = collect(model, groups, outcome.run.statistics, cautions, settings["cores"])
        _record_sampling(idata, loop, outcome, time.perf_counter() - began)
        if has_bridge:
            _add_bridge(idata, model, outcome, settings, cautions)
        return idata

    say(COMPILING, progressbar)
    idata = run(_SEARCHES if is_thorough else 1)
    for each, rival in [(x, x.rival) for x in preparations_of(model) if x.rival]:
        cautions.append(doubt := str(rival))
        with salvaging("sampling a second mode", cautions):
            if is_thorough and has_bridge and diagnose(idata).converged:
                say(f"The posterior has a second mode, near {rival.place}.", progressbar)
                try:
                    pool(idata, run(1, Start(*each.at_rival())), rival, seed)
                finally:
                    each.interpreted = None  # so that no later fit takes this mode's transforms
                cautions.remove(doubt)
            elif "bridge" in idata:
                attrs = idata["bridge"].attrs
                attrs["doubts"] = f"{doubt} {attrs['doubts']}".strip()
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
    model: pm.Model,
    settings: dict[str, Any],
    progressbar: bool = False,
    stand_in: bool = True,
    searches: int = 1,
    start: Start | None = None,
) -> SamplingLoop:
    """Compile the model and fit its transforms, ready for the sampler in the `settings`."""
    options = settings | {"progressbar": progressbar}
    if not (scheme := SCHEMES.get(options.pop("sampler"))):
        require_gradient(model, advice='Use zoo.fit with sampler="metropolis".')
    prepare(model, start, searches)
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


def _mixing(model: pm.Model, cautions: list[str], outcome: Outcome) -> Mixing | None:
    with salvaging("judging whether to sample again", cautions):
        drawn = {"posterior": outcome.compiled.groups(outcome.run.records)["posterior"]}
        found = diagnose(collect(model, drawn, outcome.run.statistics, []))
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
) -> None:
    """The surrogate's marginal likelihood, times the mean weight, is the true one."""
    points, logp = outcome.run.points, outcome.run.statistics["lp"].to_numpy()
    seed, cores = settings["random_seed"], settings["cores"]
    add_bridge(idata, model, outcome.compiled, points, logp, seed, cores, cautions)
    if outcome.weighing and "bridge" in idata:
        ratios = idata["bridge"].to_dataset()
        attrs = ratios.attrs | {"stand_in_se": outcome.weighing.log_ratio_se}
        idata["bridge"] = (ratios + outcome.weighing.log_ratio).assign_attrs(attrs)
