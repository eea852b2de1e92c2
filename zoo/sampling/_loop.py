"""The one sampling loop, for fits, rolling refits and calibration.

A run that is near to converging is followed by another, twice at most, with smaller steps and twice
the warm-up. If its chains mixed slowly, the next also has longer ones, thinned, in coordinates that
are learnt from its draws.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import ceil
from typing import Any, NamedTuple

from zoo.sampling._compile import CompiledModel
from zoo.sampling._nuts import Sampler, run_nuts
from zoo.sampling._surrogate import Outcome, run_with_surrogate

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
