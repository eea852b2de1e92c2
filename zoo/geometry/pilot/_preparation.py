"""Running a model's pilot fit when its transforms are first needed, and no sooner.

`zoo.fit` runs it on the compiled density, which is ten times as quick as interpreting the graph.
Anything else that uses a transform, such as `pm.sample`, sets off the interpreted one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from zoo.backend import Guide, GuidedRV, Tensor, own_settings
from zoo.geometry._smoother import BaseSmoother
from zoo.geometry._transport import Transport
from zoo.geometry._whitening import Whitening
from zoo.geometry.pilot._functions import Evaluator, interpret
from zoo.geometry.pilot._modes import Rival
from zoo.geometry.pilot._pilot import Pilot, Unwhitened


class Preparation:
    """The pilot fit of a model. If that gains a variable, the fit runs again.

    Attributes
    ----------
    interpreted
        How the pilot fit last ran, or None if it has not. The two ways round differently.
    rival
        Another mode that it found from the further `starts`, if one is about as likely.
    transport
        The map for the parameters, if the model came without a `whitening` among its transforms.
    """

    def __init__(
        self,
        model: pm.Model,
        whitening: Whitening | None = None,
        starts: Sequence[Mapping[str, float]] = (),
    ) -> None:
        self._starts = starts
        self.rival: Rival | None = None
        self.unwhitened: Unwhitened = {}
        self.transport: Transport | None = None
        self.model, self._whitening = model, whitening
        self._smoothers: list[BaseSmoother] = []
        self.interpreted: bool | None = None
        self._size = 0

    def take(self, guide: Guide) -> None:
        """Make a transform wait for this fit."""
        guide.preparation = self
        if isinstance(guide, BaseSmoother):
            self._smoothers.append(guide)

    def has_run(self, interpreted: bool | None = None) -> bool:
        """Whether it has run on the model as it is, or is running; if given, in this way."""
        current = self.interpreted is not None and self._size == self._count()
        return current and interpreted in (None, self.interpreted)

    def ensure(self) -> None:
        if not self.has_run():
            self.run(interpret)

    @own_settings
    def run(
        self,
        evaluator: Evaluator,
        v: pd.DataFrame | None = None,
        near: Mapping[str, Any] | None = None,
    ) -> None:
        """Set the transforms by `Pilot.run`, from any variances and parameters of a like fit."""
        self.interpreted, self._size = evaluator is interpret, self._count()
        paths = [smoother.rough.to_numpy(float) for smoother in self._smoothers]
        if v is not None and len(paths) == 1:
            known = v.reindex(self._smoothers[0].rough.index).to_numpy().reshape(paths[0].shape)
            paths = [np.where(np.isnan(known), paths[0], known)]
        try:
            if not (whitening := self._whitening):
                self.transport = Transport(self.model)
                whitening = self.transport.whitening
            pilot = Pilot(self.model, whitening, self._smoothers, evaluator, self.transport)
            self.rival = pilot.run(paths, near or {}, () if near else self._starts)
            self.unwhitened = pilot.unwhitened | (
                self.transport.conditionals() if self.transport else {}
            )
        except BaseException:
            self.interpreted = None
            raise

    def _count(self) -> int:
        return len(self.model.basic_RVs) + len(self.model.potentials)


def guides_of(model: pm.Model) -> list[Guide]:
    """The transforms in a model that a pilot fit sets."""
    return [rv.owner.op.guide for rv in model.free_RVs if isinstance(rv.owner.op, GuidedRV)]


def shared_of(model: pm.Model) -> list[Tensor]:
    """A model's data, then the arrays of its pilot fit."""
    arrays = dict.fromkeys(x for guide in guides_of(model) for x in guide.arrays())
    return [*model.data_vars, *arrays]


def transport_of(model: pm.Model) -> Transport | None:
    """That of a user's own model, once its pilot fit has run."""
    found = (each.transport for each in preparations_of(model) if each.transport)
    return next((each for each in found if each.covers(model)), None)


def preparations_of(model: pm.Model) -> list[Preparation]:
    """Those of a model, or of the one that it was made from."""
    return list(dict.fromkeys(x.preparation for x in guides_of(model) if x.preparation))
