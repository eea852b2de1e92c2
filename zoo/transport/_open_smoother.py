"""The smoother of a path in a user's own model, whose observations are added after it.

A transform sees only its variable's inputs, so the path takes every earlier random variable as one.
What the observations compute from those, the smoother computes too, and follows. What depends on a
later variable it holds at the Laplace approximation's value.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.compile import SharedVariable
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors

from zoo.backend import (
    Tensor,
    at_start,
    inputs_beside,
    log_terms,
    sources_of,
    unbroadcast,
    unflatten,
)
from zoo.equations import POSITIVE, REAL, Interval, Parameter, Values, constants
from zoo.equations.observations import Observation
from zoo.equations.transitions import Transition
from zoo.transport._coordinates import Coordinate, Hints
from zoo.transport._evidence import Likelihood, Witness
from zoo.transport._smoother import Smoother

_MOST_FOLLOWED = 32  # elements of one tensor: each costs a row as long as the path


@dataclass(frozen=True)
class Cut:
    """A user's tensor as a function of the path, and of the named tensors beside it."""

    tensor: Tensor
    path: Tensor
    parts: dict[str, Tensor]

    @classmethod
    def of(cls, tensor: Tensor, path: Tensor, random: Collection[Tensor], label: str) -> "Cut":
        parts = dict.fromkeys(map(unbroadcast, inputs_beside(tensor, path, random)))
        return cls(tensor, path, {f"{label}_{i}": x for i, x in enumerate(parts)})

    def __call__(self, v: Tensor, p: Values) -> Tensor:
        given = {x: getattr(p, name) for name, x in self.parts.items()}
        return graph_replace(self.tensor, {self.path: v, **given}, strict=False)


class OpenSmoother(Smoother):
    """Until `survey` it knows only the law of the path.

    Attributes
    ----------
    path
        Its variable.
    inputs
        That variable's: the `terms` of its law, and the `earlier` random variables.
    """

    path: Tensor

    def __init__(
        self,
        transition: Transition,
        hints: Hints,
        rough: pd.Series,
        dt: Tensor,
        terms: Mapping[str, Tensor],
        earlier: Sequence[Tensor],
    ) -> None:
        self._earlier = {f"earlier{i}": rv for i, rv in enumerate(earlier)}
        self.inputs = Values(**terms, **self._earlier)
        no_returns = pd.Series(np.nan, rough.index[1:])
        super().__init__(transition, hints, no_returns, rough, dt, self.inputs)
        self._steps = transition, no_returns
        self._observations: list[Witness] = []
        self._explained: set[Tensor] = set()
        # What the blocks have named, and what of it the observations' evidence should follow.
        self._told = vars(constants({"mu": 0, "rho": 0}))
        self._domains: dict[str, Interval] = {}
        self._computed = dict(self._told)
        self._values = pytensor.shared(np.zeros(0), "smoother_values", shape=(None,))

    def _allocate(self) -> list[Tensor]:
        return [
            pytensor.shared(np.zeros((0, 0)), "smoother_rows", shape=(None, None)),
            pytensor.shared(np.zeros(0), "smoother_scalars", shape=(None,)),
        ]

    def arrays(self) -> list[Tensor]:
        return [*super().arrays(), self._values]

    def take_returns(
        self, variable: Tensor, returns: pd.Series, transition: Transition, p: Values
    ) -> None:
        """Let the steps lean on these returns, whose law has the parameters p."""
        self._steps = transition, returns
        self._told |= vars(p)
        self._explained.add(variable)

    def take_observation(
        self, variable: Tensor, observation: Observation, p: Values, positive: Collection[str]
    ) -> None:
        """Add an observation whose shocks are known, and which uses the tensors p."""
        self._observations.append(observation)
        self._told |= vars(p)
        self._domains |= {name: POSITIVE if name in positive else REAL for name in vars(p)}
        self._explained.add(variable)

    def survey(self, model: pm.Model, starts: Mapping[Tensor, np.ndarray]) -> None:
        self.transition, self.returns = self._steps
        self.witnesses, told, domains = list(self._observations), dict(self._told), self._domains
        for likelihood, parts in self._other_likelihoods(model):
            self.witnesses.append(likelihood)
            told |= parts
            logged = {name: model.rvs_to_transforms.get(x) for name, x in parts.items()}
            domains = domains | {
                name: POSITIVE if isinstance(x, type(transforms.log)) else REAL
                for name, x in logged.items()
            }
        tensors = vars(self.inputs) | told
        self.p = Values(**tensors)
        values = dict(zip(tensors, at_start(model, list(tensors.values()), starts), strict=True))

        free, given = set(model.free_RVs), set(vars(self.inputs).values())
        sources = {name: set(sources_of([x], free)) for name, x in tensors.items()}
        self._computed = {
            name: frozen(x, free) for name, x in told.items() if sources[name] <= given
        }
        followed = [
            name
            for name in domains
            if sources[name] and name in self._computed and _can_follow(values[name])
        ]
        self.coordinates = [_coordinate(name, domains[name], values[name]) for name in followed]
        held = [name for name in tensors if sources[name] and name not in followed]
        self.shapes = {name: values[name].shape for name in followed + held}
        self.hold(np.hstack([[], *(values[name].ravel() for name in self.shapes)]))

    def hold(self, values: np.ndarray) -> None:
        self._values.set_value(values)

    def _other_likelihoods(self, model: pm.Model) -> Iterator[tuple[Likelihood, dict[str, Tensor]]]:
        """What else the model observes of the path, with the tensors that each uses beside it."""
        others = [
            x
            for x in model.observed_RVs + model.potentials
            if x not in self._explained and self.path in sources_of([x], model.free_RVs)
        ]
        if not others:
            return
        inputs = {rv: rv.type() for rv in model.free_RVs}
        terms, back = log_terms(model, inputs), {x: rv for rv, x in inputs.items()}
        for i, variable in enumerate(others):
            cut = Cut.of(terms[variable.name], inputs[self.path], back, f"other{i}")
            parts = {name: substitute(x, back) for name, x in cut.parts.items()}
            yield Likelihood(cut), parts

    def _parameters(self, inputs: Sequence[Tensor]) -> Values:
        p = vars(super()._parameters(inputs))
        given = {x: p[name] for name, x in self._earlier.items()}
        held = unflatten(self._values, vars(self.p), self.shapes)
        computed = {name: substitute(x, given) for name, x in self._computed.items()}
        return Values(**held | computed | p)


def substitute(tensor: Tensor, given: Mapping[Tensor, Tensor]) -> Tensor:
    return given[tensor] if tensor in given else graph_replace(tensor, dict(given), strict=False)


def frozen(tensor: Tensor, free: Collection[Tensor]) -> Tensor:
    """With any data as constants, since a transform must declare each array that it reads."""
    shared = [x for x in ancestors([tensor], free) if isinstance(x, SharedVariable)]
    return substitute(tensor, {x: pt.constant(x.get_value()) for x in shared})


def _can_follow(value: np.ndarray) -> bool:
    return value.dtype.kind == "f" and value.size <= _MOST_FOLLOWED


def _coordinate(name: str, domain: Interval, value: np.ndarray) -> Coordinate:
    labels = ("", ("",) * value.size) if value.ndim else None
    return Coordinate(Parameter(name, "", domain, 0.0, labels=labels), domain)
