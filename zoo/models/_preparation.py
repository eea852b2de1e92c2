"""Running a model's pilot fit when its transforms are first needed, and no sooner.

`zoo.fit` runs it on the compiled density, which is ten times as quick as interpreting the graph.
Anything else that uses a transform, such as `pm.sample`, sets off the interpreted one.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from zoo.models._guided import GuidedRV
from zoo.models._linearise import Pathless
from zoo.models._parameters import Parameters
from zoo.models._pilot import Evaluator, Pilot, interpret
from zoo.models._settings import own_settings


class Preparation:
    """The pilot fit of a model as it is now, whatever is later added to it or done to it.

    Attributes
    ----------
    rough
        The variances that the search starts from.
    interpreted
        How the pilot fit last ran, or None if it has not. The two ways round differently.
    """

    def __init__(
        self,
        model: pm.Model,
        parameters: Parameters,
        lineariser: Callable[[], Pathless],
        rough: np.ndarray,
    ) -> None:
        self._model, self._parameters, self._lineariser = _snapshot(model), parameters, lineariser
        self.rough = rough
        self.interpreted: bool | None = None

    def attach(self) -> None:
        """Make the model's transforms wait for this."""
        for rv in self._model.free_RVs:
            if isinstance(rv.owner.op, GuidedRV):
                rv.owner.op.guide.preparation = self

    def ensure(self) -> None:
        """Run, unless that has been done or is being done."""
        if self.interpreted is None:
            self.run(interpret, self.rough)

    @own_settings
    def run(
        self, evaluator: Evaluator, v: np.ndarray, near: Mapping[str, Any] | None = None
    ) -> None:
        """Set the transforms by `Pilot.run`."""
        self.interpreted = evaluator is interpret
        try:
            Pilot(self._model, self._parameters, self._lineariser(), evaluator).run(v, near)
        except BaseException:
            self.interpreted = None
            raise


def preparation_of(model: pm.Model) -> Preparation | None:
    """That of a zoo model, or of the one that it was made from."""
    ops = (rv.owner.op for rv in model.free_RVs)
    return next((op.guide.preparation for op in ops if isinstance(op, GuidedRV)), None)


def _snapshot(model: pm.Model) -> pm.Model:
    """The same variables in new containers. `copy` would clone the variables too."""
    snapshot = object.__new__(type(model))
    for name, x in vars(model).items():
        held = list(x) if isinstance(x, list) else dict(x) if isinstance(x, dict) else x
        vars(snapshot)[name] = held
    return snapshot
