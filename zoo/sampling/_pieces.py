"""A model's density, cut where models differ: the priors, the dynamics, and each observation.

Each piece compiles and is cached alone, so a new prior leaves the code of the others as it is. A
piece takes the variables of the earlier ones in their own units, and the chain rule joins them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from custom_ops import KernelOp
from zoo.backend import (
    FlatFunction,
    Graph,
    Tensor,
    depends_on,
    flatten,
    lengths_of,
    merged,
    snapshot_of,
)
from zoo.blocks import PathRV, is_as_built, specification_of
from zoo.transport import Transport, shared_of, with_surrogates

type Record = tuple[str, str]
"""ArviZ's group, and the name of a variable in it."""


OF_ERRORS = "error_parameters"
"""A group that no fit keeps. Dependent errors need it to finish their log likelihoods."""


def leave_one_out_of(observed: Tensor) -> Any:
    """What does that for a variable, if anything has to."""
    return vars(observed.owner.op).get("leave_one_out")


@dataclass
class Piece:
    """The terms of some variables and potentials."""

    name: str
    terms: list[Tensor]
    free: list[Tensor] = field(default_factory=list)
    """Those of them whose transformed values it takes, and which it hands on."""
    deterministics: list[Tensor] = field(default_factory=list)

    @property
    def records(self) -> list[Record]:
        """What a fit keeps of each draw."""
        scored = [x for x in self.terms if _is_named(x, "quotes") and x not in self.free]
        priors = [x for x in self.free if not isinstance(x.owner.op, PathRV)]
        groups = {
            "posterior": self.free + self.deterministics,
            "log_likelihood": scored,
            "log_prior": priors,
            OF_ERRORS: [x for x in scored if leave_one_out_of(x)],
        }
        return [(group, x.name) for group, variables in groups.items() for x in variables]


def pieces_of(model: pm.Model, free: Sequence[Tensor]) -> list[Piece]:
    """In an order in which each needs only those before it. `free` has the variables in order."""
    paths = [rv for rv in free if isinstance(rv.owner.op, PathRV)]
    parameters = [rv for rv in free if not depends_on(rv, paths)]
    states = [rv for rv in free if rv not in parameters]
    priors = Piece("priors", list(parameters), parameters)
    dynamics = Piece("dynamics", list(states), states)
    before, after = list[Piece](), list[Piece]()
    for x in model.observed_RVs + model.potentials:
        # The two parts of a partly observed variable have one density.
        if own := [
            each for each in (priors, dynamics) if any(y.owner is x.owner for y in each.free)
        ]:
            own[0].terms.append(x)
        elif not depends_on(x, paths):
            before.append(Piece(x.name, [x]))
        elif _is_named(x, "returns"):
            dynamics.terms.append(x)
        else:
            after.append(Piece(x.name, [x]))
    for x in model.deterministics:
        owner = priors
        if depends_on(x, paths):  # beside the term with which it shares most work, such as pricing
            work = set(ancestors([x], free))
            shares = [len(work.intersection(ancestors(each.terms, free))) for each in after]
            owner = after[int(np.argmax(shares))] if after else dynamics
        owner.deterministics.append(x)
    return [x for x in (priors, *before, dynamics, *after) if x.terms or x.deterministics]


def _is_named(variable: Tensor, name: str) -> bool:
    return bool(variable.name.rpartition("::")[2] == name)


class _Graphs:
    """Those of one piece, in the `earlier` variables and its own transformed values."""

    def __init__(
        self, model: pm.Model, piece: Piece, earlier: Sequence[Tensor], transport: Transport | None
    ) -> None:
        self._model, self._piece, self._earlier = model, piece, {x: x.type() for x in earlier}
        self._transport = transport if piece.name == "priors" and piece.free else None
        self._inputs = [*self._earlier.values(), *(model.rvs_to_values[x] for x in piece.free)]
        self._is_brief = piece.name == "priors" and not any(x.ndim for x in piece.free)

    @cached_property
    def _parts(self) -> tuple[Tensor, list[Tensor]]:
        """The log density, and the records."""
        piece, view = self._piece, snapshot_of(self._model)
        used = set(ancestors(piece.terms + piece.deterministics))
        used |= {y for x in used if x.owner for y in x.owner.outputs}
        known = view.rvs_to_values | self._earlier
        view.rvs_to_values = {rv: x for rv, x in known.items() if rv in used}
        view.rvs_to_transforms = {rv: view.rvs_to_transforms[rv] for rv in piece.free}
        densities = view.logp(piece.terms, sum=False) if piece.terms else []
        terms = {x.name: term for x, term in zip(piece.terms, densities, strict=True)}
        drawn = piece.free + piece.deterministics
        values = dict(zip([x.name for x in drawn], view.replace_rvs_by_values(drawn), strict=True))
        if "v" in terms and (quicker := fused(self._model, view)):
            terms["v"], values["v"] = quicker
            del terms["returns"]
        priors = [view[name] for group, name in piece.records if group == "log_prior"]
        outputs = [pt.add(0.0, *(term.sum() for term in terms.values())), *values.values()]
        of_errors = list[Tensor]()
        for name in (name for group, name in piece.records if group == "log_likelihood"):
            turned = leave_one_out_of(view[name])
            score, *more = turned.recorded(terms[name]) if turned else [terms[name]]
            outputs, of_errors = [*outputs, score], of_errors + more
        outputs += view.logp(priors, jacobian=False, sum=False) if priors else []
        outputs += of_errors
        if self._transport:
            outputs = self._transport.pull_back(view, outputs)
        logp, *records = merged(outputs)
        return logp, records

    @cached_property
    def _results(self) -> list[Tensor]:
        """Those of the kernels behind its variables, such as the smoother's tape."""
        nodes = toposort(self._parts[1][: len(self._piece.free)])
        return [x for node in nodes if isinstance(node.op, KernelOp) for x in node.outputs]

    def forward(self) -> Graph:
        """Its variables end to end and their `lengths_of`, and then the same for the `_results`."""
        outputs = []
        for tensors in (self._parts[1][: len(self._piece.free)], self._results):
            lengths = [length for x in tensors for length in x.shape]
            outputs += [flatten(tensors), pt.stack([np.int64(0), *lengths])[1:]]
        return Graph(self._inputs, pt.dvector(), outputs, is_brief=self._is_brief)

    def backward(self, is_used: bool, has_gradient: bool, pricers: int) -> Graph:
        """The log density, a gradient, the records, and the three of `Priced` for each pricer.

        If later pieces use its variables, their slopes and the `_results` are further inputs, and
        the gradient has their share too. `pricers` is how many the earlier pieces have.
        """
        (logp, records), table = self._parts, pt.dvector()
        known = [(x, x.type()) for x in self._results * is_used]
        true = records[: len(self._piece.free + self._piece.deterministics)]
        logp, *outputs = with_surrogates([logp, *records], self._inputs, table, true, pricers)
        handed = outputs[: len(self._piece.free) * is_used]
        slopes = [x.type() for x in handed]
        values = [*self._inputs, *slopes, *(x for _, x in known)]
        if not has_gradient:
            return Graph(values, table, [logp, pt.full((1,), np.nan), *outputs], known=known)
        cost = pt.add(logp, *((x * slope).sum() for x, slope in zip(handed, slopes, strict=True)))
        return Graph(values, table, [logp, *outputs], (cost, self._inputs), known, self._is_brief)


def fused(model: pm.Model, view: pm.Model) -> tuple[Tensor, Tensor] | None:
    """Any quicker form of the joint term of `v` and `returns`, and v, in the values of a `view`."""
    spec = specification_of(model)
    return spec.dynamics.fused_density(view) if spec and is_as_built(model) else None


@dataclass
class _Link:
    """A piece's code, and where its inputs stand."""

    earlier: int
    """The length of the variables that it takes from earlier pieces."""
    own: slice | np.ndarray
    """Its positions in a point."""
    handed: slice
    """Those of its variables, if later pieces use them."""
    forward: FlatFunction | None
    backward: FlatFunction


class Density:
    """The pieces, compiled and joined.

    Parameters
    ----------
    free, start
        The variables of a point, in order, and a transformed value of each.
    key
        Any fingerprint of the model, by which the code is found without building a graph.

    Attributes
    ----------
    records
        In the model's order within each group.
    """

    def __init__(
        self,
        model: pm.Model,
        free: Sequence[Tensor],
        start: Sequence[np.ndarray],
        transport: Transport | None,
        has_gradient: bool,
        key: str | None,
    ) -> None:
        pieces, shared = pieces_of(model, free), shared_of(model)
        point, owners = np.hstack([x.ravel() for x in start], dtype=float), np.arange(len(free))
        owners, shapes = owners.repeat([x.size for x in start]), [x.shape for x in start]
        self._links, self._has_gradient = list[_Link](), has_gradient
        earlier, variables, lengths = list[Tensor](), np.empty(0), lengths_of([])
        places, priced, count = dict[Record, int](), list[int](), 0
        for number, piece in enumerate(pieces):
            graphs, name = _Graphs(model, piece, earlier, transport), key and f"{key}-{number}"
            members = [free.index(rv) for rv in piece.free]
            own = _as_slice(np.flatnonzero(np.isin(owners, members)))
            x, sizes = (
                np.r_[variables, point[own]],
                np.r_[lengths, lengths_of([shapes[i] for i in members])],
            )
            forward, handed, more = None, np.empty(0), lengths_of([])
            if piece.free and piece is not pieces[-1]:
                with model:
                    forward = FlatFunction(name and f"{name}f", graphs.forward, shared, x, sizes)
                handed, more, results, of_results = forward(x, np.empty(0))
                x, sizes = np.r_[x, 0 * handed, results], np.r_[sizes, more, of_results]
            build = partial(graphs.backward, bool(forward), has_gradient, len(priced) // 3)
            with model:
                backward = FlatFunction(name, build, shared, x, sizes)
            span = slice(len(variables), len(variables) + len(handed))
            self._links.append(_Link(len(variables), own, span, forward, backward))
            earlier, variables = [*earlier, *piece.free], np.r_[variables, handed]
            lengths = np.r_[lengths, more]
            places |= {record: count + 2 + i for i, record in enumerate(piece.records)}
            end = count + len(backward(x, np.empty(0)))
            priced += range(count + 2 + len(piece.records), end)
            count = end
        names = [x.name for x in (*model.free_RVs, *model.deterministics, *model.observed_RVs)]
        groups = "posterior", "log_likelihood", "log_prior", OF_ERRORS
        self.records = [(group, x) for group in groups for x in names if (group, x) in places]
        self._order = [places[x] for x in self.records] + priced

    def refresh(self) -> None:
        """Take up the current contents of the model's data and of its transforms' arrays."""
        for link in self._links:
            for function in filter(None, (link.forward, link.backward)):
                function.refresh()

    def __call__(self, point: np.ndarray, table: np.ndarray) -> tuple[Any, ...]:
        """The log density, its gradient, the `records`, and the three of each `Priced`."""
        variables, results = point[:0], []
        for link in self._links:
            results.append(variables[:0])
            if link.forward:
                x = np.concatenate((variables, point[link.own]))
                handed, _, results[-1], _ = link.forward(x, table)
                variables = np.concatenate((variables, handed))
        slopes, gradient = np.zeros(len(variables)), np.empty(len(point))
        logp, outputs = 0.0, tuple[np.ndarray, ...]()
        for link in reversed(self._links):
            parts = variables[: link.earlier], point[link.own], slopes[link.handed], results.pop()
            found = link.backward(np.concatenate(parts), table)
            logp, outputs = logp + float(found[0]), found + outputs
            if self._has_gradient:
                slopes[: link.earlier] += found[1][: link.earlier]
                gradient[link.own] = found[1][link.earlier :]
        if not self._has_gradient:
            gradient[:] = np.nan
        return logp, gradient, *[outputs[i] for i in self._order]


def _as_slice(positions: np.ndarray) -> slice | np.ndarray:
    """That is quicker, where they are in one run."""
    if len(positions) and np.ptp(positions) >= len(positions):
        return positions
    return slice(positions[0], positions[-1] + 1) if len(positions) else slice(0)
