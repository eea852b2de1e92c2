"""Running a model's Laplace approximation when its transforms are first needed, and no sooner.

`zoo.fit` runs it on the compiled density, which is ten times as quick as interpreting the graph.
Anything else that uses a transform, such as `pm.sample`, sets off the interpreted one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from zoo.backend import FittedTransform, FittedTransformRV, Tensor, own_settings
from zoo.transport._identified import Transport
from zoo.transport._laplace import LaplaceApproximation, Rival, Unwhitened
from zoo.transport._linearise import Evaluator, interpret
from zoo.transport._smoother import BaseSmoother
from zoo.transport._whitening import Whitening


class Preparation:
    """The Laplace approximation of a model. If that gains a variable, the fit runs again.

    Attributes
    ----------
    interpreted
        How the Laplace approximation last ran, or None if it has not. The two ways round
        differently.
    rival
        Another mode that its searches found, if one is about as likely.
    searches
        How many independent ones it last made.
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
        self.model, self.whitening = model, whitening
        self._smoothers: list[BaseSmoother] = []
        self.interpreted: bool | None = None
        self._size = self.searches = 0

    def take(self, transform: FittedTransform) -> None:
        """Make a transform wait for this fit."""
        transform.preparation = self
        if isinstance(transform, BaseSmoother):
            self._smoothers.append(transform)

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
        scattered: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        """Set the transforms, starting from any variances and parameters of a like fit.

        Further searches for the mode start from the `scattered` parameters.
        """
        self.interpreted, self._size = evaluator is interpret, self._count()
        self.searches = 1 + len(scattered)
        paths = [smoother.rough.to_numpy(float) for smoother in self._smoothers]
        if v is not None and len(paths) == 1:
            known = v.reindex(self._smoothers[0].rough.index).to_numpy().reshape(paths[0].shape)
            paths = [np.where(np.isnan(known), paths[0], known)]
        try:
            if not (whitening := self.whitening):
                self.transport = Transport(self.model)
                whitening = self.transport.whitening
            laplace = LaplaceApproximation(
                self.model, whitening, self._smoothers, evaluator, self.transport
            )
            self.rival = laplace.run(paths, near or {}, () if near else self._starts, scattered)
            self.unwhitened = laplace.unwhitened | (
                self.transport.conditionals() if self.transport else {}
            )
        except BaseException:
            self.interpreted = None
            raise

    def at_rival(self) -> tuple[Mapping[str, Any], pd.DataFrame | None]:
        """The parameters of the `rival`, and its path if it has just one."""
        mode: Any = self.rival and self.rival.mode
        index = self._smoothers[0].rough.index if len(self._smoothers) == 1 else None
        return mode.values, None if index is None else pd.DataFrame(mode.paths[0], index)

    def _count(self) -> int:
        return len(self.model.basic_RVs) + len(self.model.potentials)


def fitted_transforms(model: pm.Model) -> list[FittedTransform]:
    """The transforms in a model that a Laplace approximation sets."""
    return [
        rv.owner.op.transform for rv in model.free_RVs if isinstance(rv.owner.op, FittedTransformRV)
    ]


def shared_of(model: pm.Model) -> list[Tensor]:
    """A model's data, then the arrays of its Laplace approximation."""
    arrays = dict.fromkeys(x for transform in fitted_transforms(model) for x in transform.arrays())
    return [*model.data_vars, *arrays]


def transport_of(model: pm.Model) -> Transport | None:
    """That of a user's own model, once its Laplace approximation has run."""
    found = (each.transport for each in preparations_of(model) if each.transport)
    return next((each for each in found if each.covers(model)), None)


def preparations_of(model: pm.Model) -> list[Preparation]:
    """Those of a model, or of the one that it was made from."""
    return list(dict.fromkeys(x.preparation for x in fitted_transforms(model) if x.preparation))
