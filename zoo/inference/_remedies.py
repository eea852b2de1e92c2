"""What a further run of NUTS should change, if only a smaller step or more draws are missing."""

from math import ceil
from typing import Any, NamedTuple

from zoo.inference._diagnose import MAX_R_HAT, MIN_ESS, Diagnosis

# Beyond these, more than that is wrong.
_MENDABLE_R_HAT, _MENDABLE_DIVERGENCES = 1.2, 0.03
_MENDABLE_SECOND_R_HAT = 1.05
_ENOUGH_DRAWS = 1000  # in all the chains. Fewer are a quick look, and too few to judge
_WANTED_ESS = 2.5 * MIN_ESS  # with less, chance often lifts some R-hat over its limit
_SECOND_THINNING, _MOST_THINNING = 3, 10
# From these, whole trajectories of smaller steps make up the rest.
_NEARLY_ENOUGH, _NEAR_R_HAT = MIN_ESS / 2, 1.03


class Remedy(NamedTuple):
    changes: dict[str, Any]
    """To the first run's options."""
    note: str


class Remedies:
    """Those that follow a first run with these options.

    New coordinates often cure slow chains by themselves, so the second run is sparing. A third can
    follow only if the first was slow, or if the second was slow and did not diverge.
    """

    def __init__(self, options: dict[str, Any], was_shortened: bool, has_long_tail: bool) -> None:
        self._options, self._was_shortened = options, was_shortened
        self._has_long_tail = has_long_tail
        self._total = options["chains"] * options["draws"]
        self._runs, self._thin, self._first_was_slow = 0, 1, False

    def after(self, found: Diagnosis) -> Remedy | None:
        """The next run's, given the diagnosis of the last. None if there should be no other."""
        self._runs += 1
        if found.divergences > _MENDABLE_DIVERGENCES * self._total:
            return None
        if self._runs == 1 and found.r_hat <= _MENDABLE_R_HAT:
            return self._second(found)
        can_go_on = self._first_was_slow or not found.divergences
        if self._runs == 2 and can_go_on and found.r_hat <= _MENDABLE_SECOND_R_HAT:
            return self._third(found)
        return None

    def _is_slow(self, found: Diagnosis) -> bool:
        return len(found.problems) > bool(found.divergences) and self._total >= _ENOUGH_DRAWS

    def _second(self, found: Diagnosis) -> Remedy | None:
        is_near = found.ess >= _NEARLY_ENOUGH and found.r_hat <= _NEAR_R_HAT
        mixes_well = len(found.problems) == 1 or (self._was_shortened and is_near)
        if self._has_long_tail and found.divergences and mixes_well:
            # Coordinates that are learnt from one run go wrong in such a tail.
            changes, note = self._remedy(found, self._smaller_steps(8), is_slow=False)
            return Remedy(changes | {"straighten": False}, note)
        self._first_was_slow = is_slow = self._is_slow(found)
        if is_slow:
            expected = found.ess * (2 if self._was_shortened else 1)
            self._thin = min(ceil(_WANTED_ESS / expected), _SECOND_THINNING)
        if found.divergences:
            return self._remedy(found, self._smaller_steps(8), is_slow)
        return self._remedy(found, self._smaller_steps(2, least=0), is_slow) if is_slow else None

    def _third(self, found: Diagnosis) -> Remedy | None:
        if is_slow := self._is_slow(found):
            wanted = ceil(self._thin * max(_WANTED_ESS / found.ess, 1.5))
            self._thin = min(wanted, _MOST_THINNING)
        if not (is_slow or found.divergences):
            return None
        # Longer chains have more chances to diverge.
        return self._remedy(found, self._smaller_steps(24 if found.divergences else 8), is_slow)

    def _smaller_steps(self, factor: float, least: float = 0.98) -> float:
        """The `target_accept` with so many times fewer refusals."""
        return max(1 - (1 - self._options["target_accept"]) / factor, least)

    def _remedy(self, found: Diagnosis, target_accept: float, is_slow: bool) -> Remedy:
        changes = {"target_accept": target_accept, "tune": 2 * self._options["tune"]}
        faults, cures = [], [f"smaller steps (target_accept={target_accept:.4g})"]
        if found.divergences:
            faults.append(f"{found.divergences} divergence{'s' * (found.divergences > 1)}")
        if is_slow:
            is_path_alone = found.r_hat <= MAX_R_HAT and found.ess >= MIN_ESS
            figures = f"R-hat {found.r_hat:.3f} and ESS {found.ess:,.0f}"
            faults.append("chains that disagreed about the path" if is_path_alone else figures)
        if self._thin > 1:
            changes["thin"] = self._thin
            cures.append(f"chains {self._thin} times as long, thinned to the draws asked for")
        last, new = ("first", "second", "third")[self._runs - 1 : self._runs + 1]
        note = f"A {last} run had {', '.join(faults)}, so a {new} took {' and '.join(cures)}."
        return Remedy(changes, note)
