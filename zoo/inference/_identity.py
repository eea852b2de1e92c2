"""Hashes that tell whether saved work belongs to the job in hand."""

import re
from dataclasses import asdict
from hashlib import sha256

import pandas as pd
import pymc as pm

from zoo.data import MarketData
from zoo.data._schema import QUOTES
from zoo.inference._cache import graph_lines, is_plain
from zoo.models._assemble import specification_of


def data_hash(data: MarketData) -> str:
    """Of all that a model sees."""
    parts = data.prices, data.quotes[list(QUOTES)].set_index("date"), data.vix, data.dividends
    rows = [pd.util.hash_pandas_object(part).to_numpy().tobytes() for part in parts]
    return sha256(b"|".join(rows)).hexdigest()[:20]


def model_hash(model: pm.Model) -> str:
    """Of a zoo model's law, options and priors, and of anything added to it."""
    parts: list[object] = [list(model.named_vars), [rv.name for rv in model.free_RVs]]
    if spec := specification_of(model):
        parts += [spec.law.record(), spec.priors, spec.transition, asdict(spec.errors)]
        parts += [spec.dt, spec.feller]
        # pm.do may have fixed a parameter since.
        parts += [x.get_value().tolist() for x in model.data_vars if x.name in spec.priors]
    if not is_plain(model):
        parts += graph_lines(model.basic_RVs + model.potentials)
    return sha256(re.sub(r" at 0x\w+", "", repr(parts)).encode()).hexdigest()[:20]
