"""A fit's sampling. NUTS runs again if only a smaller step or more draws are missing."""

import json
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from zoo.backend import require_gradient
from zoo.blocks import specification_of
from zoo.geometry.pilot import preparations_of
from zoo.inference._diagnose import diagnose
from zoo.inference._finishing import add_bridge, collect
from zoo.inference._remedies import Remedies, Remedy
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
        notes: Sequence[str] = (),
    ) -> None:
        if not scheme:
            require_gradient(model, advice='Use sampler="metropolis".')
        self._model, self._options, self._stand_in = model, options, stand_in
        self._tell, self._cautions, self._notes = tell, cautions, list(notes)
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
        spec = specification_of(self._model)
        remedies = Remedies(self._options, shortened, bool(spec and spec.hints.has_long_tail))
        while retry and (remedy := self._next(remedies, idata)):
            changes, note = remedy
            self._tell(note)
            self._notes.append(note)
            self._options = self._options | changes
            # The earlier draws may fill most of the memory.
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

    def _next(self, remedies: Remedies, idata: xr.DataTree) -> Remedy | None:
        with salvaging("judging whether to sample again", self._cautions):
            return remedies.after(diagnose(idata))
        return None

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
