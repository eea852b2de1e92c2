"""A fit's sampling. NUTS runs a second time if only a smaller step or more draws are missing."""

import json
import time
from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from zoo.backend import require_gradient
from zoo.blocks import specification_of
from zoo.geometry.pilot import preparations_of
from zoo.inference._diagnose import MIN_ESS, Diagnosis, diagnose
from zoo.inference._finishing import add_bridge, collect
from zoo.inference._salvage import salvaging
from zoo.inference.engine import (
    CompiledModel,
    Outcome,
    Sampler,
    Sweeps,
    prepare,
    run_nuts,
    run_with_stand_in,
)
from zoo.steps import Step

# Beyond these, more than that is wrong.
_MENDABLE_R_HAT, _MENDABLE_DIVERGENCES = 1.1, 0.03
_ENOUGH_DRAWS = 1000  # in all the chains. Fewer are a quick look, and too few to judge
_MOST_THINNING = 10
# From these, whole trajectories of smaller steps make up the rest.
_NEARLY_ENOUGH, _NEAR_R_HAT = MIN_ESS / 2, 1.03
_AMPLE_DRAWS = 4000  # for shortened trajectories, whose draws are worth less


class Attempts:
    """Making one compiles the model and runs its pilot fit.

    The `options` go to `run_nuts`, or to the `Sweeps` of any `scheme`.
    """

    def __init__(
        self,
        model: pm.Model,
        options: dict[str, Any],
        stand_in: bool,
        tell: Callable[[str], None],
        cautions: list[str],
        scheme: Callable[[pm.Model], list[Step]] | None = None,
    ) -> None:
        if not scheme:
            require_gradient(model, advice='Use sampler="metropolis".')
        self._model, self._options, self._stand_in = model, options, stand_in
        self._tell, self._cautions, self._notes = tell, cautions, list[str]()
        prepare(model)
        self._doubts = [str(each.rival) for each in preparations_of(model) if each.rival]
        cautions += self._doubts
        self._compiled = CompiledModel(model)
        if not np.isfinite(self._compiled.density(self._compiled.start())[0]):
            raise ValueError(
                "The model gives these data no probability at its starting point. Check the fixed "
                "parameters and the priors against the data's units: all are annual and decimal."
            )
        self._sample: Sampler = run_nuts
        if scheme:
            self._sample = sweeps = Sweeps(model, self._compiled, scheme)
            self._stand_in = stand_in and sweeps.takes_stand_in

    def fit(self, retry: bool, with_bridge: bool) -> xr.DataTree:
        """The draws, with a record of how they were made."""
        plan = "Sampling {chains} chains of {tune} warm-up steps and {draws} draws ..."
        self._tell(plan.format(**self._options))
        began, changes = time.perf_counter(), dict[str, Any]()
        shortened = retry and self._can_shorten()
        outcome, idata = self._attempt(shortened=shortened)
        if retry:
            with salvaging("judging whether to sample again", self._cautions):
                changes, note = self._changes(diagnose(idata), shortened)
        if changes:
            self._tell(note)
            self._notes.append(note)
            self._options = self._options | changes
            # The first draws may fill most of the memory.
            points = outcome.run.points
            del outcome, idata
            outcome, idata = self._attempt(points)
        seconds = time.perf_counter() - began
        idata["posterior"].attrs |= {
            "sampling_time": seconds,
            "tuning_steps": self._options["tune"],
        }
        if outcome.note:
            self._notes.append(outcome.note)
        record = {"notes": self._notes, "retried_with": changes, "measures": {}}
        if weighing := outcome.weighing:
            record["measures"] = {"stand_in_shift": weighing.shift}
        idata.attrs["svzoo_sampling"] = json.dumps(record)
        if with_bridge:
            self._add_bridge(idata, outcome)
        return idata

    def _changes(self, found: Diagnosis, was_shortened: bool) -> tuple[dict[str, Any], str]:
        """`_remedy`, unless a long tail makes the first run's own coordinates the safer ones."""
        spec = specification_of(self._model)
        lacks_little = was_shortened and found.ess >= _NEARLY_ENOUGH and found.r_hat <= _NEAR_R_HAT
        mixes_well = len(found.problems) == 1 or lacks_little
        if not (spec and spec.hints.has_long_tail and found.divergences and mixes_well):
            return _remedy(found, self._options)
        changes, note = _remedy(found, self._options, may_lengthen=False)
        if changes:
            changes["straighten"] = False
        return changes, note

    def _can_shorten(self) -> bool:
        """Quotes leave the pilot fit's coordinates so near normal that short trajectories do."""
        is_long = self._options["chains"] * self._options["draws"] >= _AMPLE_DRAWS
        return is_long and self._compiled.is_standard and bool(self._compiled.scored)

    def _attempt(
        self, earlier: np.ndarray | None = None, shortened: bool = False
    ) -> tuple[Outcome, xr.DataTree]:
        options = self._options | {"earlier": earlier, "shortened": shortened}
        if self._stand_in:
            outcome = run_with_stand_in(self._compiled, options, self._tell, self._sample)
        else:
            outcome = Outcome(self._sample(self._compiled, **options), self._compiled)
        groups = self._compiled.groups(outcome.run.records)
        return outcome, collect(self._model, groups, outcome.run.statistics, self._cautions)

    def _add_bridge(self, idata: xr.DataTree, outcome: Outcome) -> None:
        """The stand-in's marginal likelihood, times the mean weight, is the true one."""
        points, logp = outcome.run.points, outcome.run.statistics["lp"].to_numpy()
        seed, cores = self._options["random_seed"], self._options["cores"]
        model, compiled = self._model, outcome.compiled
        add_bridge(idata, model, compiled, points, logp, seed, cores, self._cautions, self._doubts)
        if outcome.weighing and "bridge" in idata:
            ratios = idata["bridge"].to_dataset()
            attrs = ratios.attrs | {"stand_in_se": outcome.weighing.log_ratio_se}
            idata["bridge"] = (ratios + outcome.weighing.log_ratio).assign_attrs(attrs)


def _remedy(
    found: Diagnosis, options: dict[str, Any], may_lengthen: bool = True
) -> tuple[dict[str, Any], str]:
    """The options to change, if any would do, and a sentence that says so."""
    total = options["chains"] * options["draws"]
    is_near = found.r_hat <= _MENDABLE_R_HAT and found.divergences <= _MENDABLE_DIVERGENCES * total
    has_other_faults = len(found.problems) > bool(found.divergences)
    is_slow = has_other_faults and total >= _ENOUGH_DRAWS and may_lengthen
    changes, faults, cures = dict[str, Any](), [], []
    if is_near and found.divergences:
        faults.append(f"{found.divergences} divergence{'s' * (found.divergences > 1)}")
    if is_near and (found.divergences or is_slow):
        # Longer chains have more chances to diverge.
        refusals = (1 - options["target_accept"]) / (16 if found.divergences and is_slow else 8)
        changes["target_accept"] = max(1 - refusals, 0.98)
        cures.append(f"smaller steps (target_accept={changes['target_accept']:.4g})")
    if is_near and is_slow:
        # The new coordinates and whole trajectories raise the ESS as well.
        changes["thin"] = int(np.clip(ceil(2 * MIN_ESS / found.ess), 3, _MOST_THINNING))
        faults.append(f"R-hat {found.r_hat:.3f} and ESS {found.ess:,.0f}")
        cures.append(f"chains {changes['thin']} times as long, thinned to the draws asked for")
    if changes:
        changes["tune"] = 2 * options["tune"]
    return changes, f"A first run had {', '.join(faults)}, so a second took {' and '.join(cures)}."
