"""Hashes that tell whether saved work belongs to the job in hand."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from hashlib import sha256
from itertools import islice, permutations
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.logprob import conditional_logp
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import applys_between, graph_inputs

from zoo.backend import Tensor
from zoo.blocks import changed_data, specification_of
from zoo.data import CONTRACT, QUOTES, MarketData
from zoo.equations.observations import SERIES
from zoo.sampling import graph_lines, is_plain
from zoo.transport import preparations_of

_LIBRARIES = ("pytensor", "pymc", "custom_ops", "zoo", "numpy", "scipy")
_MOST_ORDERS = 200_000


def data_hash(data: MarketData) -> str:
    """Of all that a model sees."""
    series = [each.values(data) for each in SERIES]
    parts = data.prices, data.quotes[list(QUOTES)].set_index("date"), *series, data.dividends
    rows = [pd.util.hash_pandas_object(part).to_numpy().tobytes() for part in parts]
    return sha256(b"|".join(rows)).hexdigest()[:20]


def quote_keys(data: MarketData) -> pd.Series:
    """By date, a hash of the contracts quoted, with their prices and forwards."""
    # Single precision, so that rounding in another machine's parity forwards changes nothing.
    numbers = dict.fromkeys(["price", "forward", "discount"], "float32")
    quotes = data.quotes[[*CONTRACT, *numbers]].astype(numbers).reset_index(drop=True)
    rows = pd.util.hash_pandas_object(quotes, index=False)
    # The letter keeps a key text in a CSV file.
    return rows.groupby(quotes["date"]).sum().map("q{:016x}".format).astype("str")


def model_hash(model: pm.Model, saved: str | None = None) -> str:
    """Of a zoo model's law, options and priors, and of anything added to it or done to it.

    With `data_hash` that is all that a posterior depends on. A `saved` hash is returned if it is
    this model's with the parameters in another order, which a sampler is free to choose.
    """
    parts: list[object] = []
    if spec := specification_of(model):
        parts += [spec.dynamics.record(), spec.priors, spec.transition, asdict(spec.errors)]
        parts += [spec.dt, spec.feller]
        parts += [x.get_value().tolist() for x in model.data_vars if x.name in spec.priors]
    if is_plain(model):
        parts += [(x.name, _digest(x.get_value())) for x in changed_data(model)]
    else:
        parts += _whole(model)
    free, rest = [rv.name for rv in model.free_RVs], re.sub(r" at 0x\w+", "", repr(parts))[1:]

    def hashed(order: list[str]) -> str:
        places = iter(order)
        names = [next(places) if name in free else name for name in model.named_vars]
        return sha256(f"[{names}, {order}, {rest}".encode()).hexdigest()[:20]

    own = hashed(free)
    is_reordered = (
        saved not in (None, own) and is_plain(model) and saved in map(hashed, _orders(model))
    )
    return saved if saved and is_reordered else own


def _orders(model: pm.Model) -> Iterator[list[str]]:
    """Those of a zoo model's variables that differ only in the places of the bounded parameters."""
    (preparation,), free = preparations_of(model), [rv.name for rv in model.free_RVs]
    bounded = [
        x.parameter.name
        for x in (preparation.whitening.free if preparation.whitening else ())
        if x.is_bounded
    ]
    for places in islice(permutations(range(len(free)), len(bounded)), _MOST_ORDERS):
        others, placed = (
            (x for x in free if x not in bounded),
            dict(zip(places, bounded, strict=True)),
        )
        yield [placed.get(i) or next(others) for i in range(len(free))]


def _whole(model: pm.Model) -> Iterator[object]:
    """Any model, as its densities, what it records, and the contents of all its data."""
    values = {rv: rv.type() for rv in model.free_RVs}
    values |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    # The variables' own graph does not show the density of a `CustomDist`.
    densities = conditional_logp(values, warn_rvs=False)
    graphs = [*(densities[x] for x in values.values()), *model.potentials, *model.deterministics]
    yield from graph_lines(graphs)
    for x in graph_inputs([*graphs, *model.data_vars]):
        if isinstance(x, SharedVariable) and isinstance(x.get_value(borrow=True), np.ndarray):
            yield _digest(x.get_value(borrow=True))
    yield from _own_ops(graphs)
    yield model.named_vars_to_dims, model.coords


def _own_ops(graphs: Sequence[Tensor]) -> Iterator[object]:
    """The code and attributes of a user's Ops, of which a graph shows only the names."""
    for op in (node.op for node in applys_between([], graphs)):
        if _is_users(type(op)):
            yield from _contents([getattr(type(op), "perform", None), vars(op)], set())
        elif type(op).__name__ == "FromFunctionOp":
            yield from _contents([x for x in vars(op).values() if callable(x)], set())
        yield from _own_ops(getattr(op, "inner_outputs", []))


def _is_users(thing: Any) -> bool:
    return str(thing.__module__).partition(".")[0] not in _LIBRARIES


def _contents(thing: Any, seen: set[int]) -> Iterator[object]:
    """Values with a stable `repr`, through containers and what a function refers to."""
    if isinstance(thing, np.ndarray | pd.Series | pd.DataFrame):
        yield _digest(np.asarray(thing))
    elif isinstance(thing, str | bytes | int | float | np.generic):
        yield thing
    elif isinstance(thing, CodeType):
        yield from _contents([thing.co_code, thing.co_consts, thing.co_names], seen)
    elif isinstance(thing, list | tuple | dict):
        for each in thing.items() if isinstance(thing, dict) else thing:
            yield from _contents(each, seen)
    elif isinstance(thing, FunctionType) and _is_users(thing) and id(thing) not in seen:
        seen.add(id(thing))
        named = [thing.__globals__.get(name) for name in thing.__code__.co_names]
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # an empty cell
                named.append(cell.cell_contents)
        yield from _contents([thing.__code__, thing.__defaults__, named], seen)


def _digest(array: np.ndarray) -> str:
    content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return f"{array.dtype}{array.shape}{sha256(content).hexdigest()}"
