"""Quotes as a panel: buckets of moneyness and maturity, followed through time."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from zoo.data import MarketData


def panel(
    data: MarketData, delta_edges: Sequence[float], day_edges: Sequence[float]
) -> pd.DataFrame:
    """Each quote's place in the panel.

    A bucket may hold several quotes on one date. They belong to different *series*: the first to
    expire, and nearest the bucket's middle, to the bucket's first series, and so on.

    Returns
    -------
    DataFrame
        `bucket` is a categorical of the buckets in use, and `date` the position among the dates.
        `row` numbers the sets of one date's first quotes, second quotes, and so on. `previous` is
        the series' last quote, `gap` dates earlier; the first of a series has itself and 0.
    """
    quotes, deltas, days = data.quotes, np.r_[0, delta_edges, 1], np.r_[0, day_edges, np.inf]
    by_delta = np.searchsorted(delta_edges, quotes["delta"])
    by_days = np.searchsorted(day_edges, (365 * quotes["maturity"]).round())
    terms = [f"{low + 1:g}-{high:g}d".replace("-infd", "d+") for low, high in pairwise(days)]
    labels = [f"{term} delta {low:g}-{high:g}" for term in terms for low, high in pairwise(deltas)]
    bucket = pd.Categorical.from_codes(by_days * (len(deltas) - 1) + by_delta, labels)
    table = pd.DataFrame(
        {
            "bucket": bucket.remove_unused_categories(),
            "date": data.prices.index.get_indexer(quotes["date"]),
            "expiry": quotes["expiry"].to_numpy(),
            "off_centre": np.abs(
                quotes["delta"].to_numpy() - (deltas[by_delta] + deltas[by_delta + 1]) / 2
            ),
            "position": np.arange(len(quotes)),
        }
    )
    ranked = table.sort_values(["expiry", "off_centre"], kind="stable")
    table["rank"] = ranked.groupby(["date", "bucket"]).cumcount()
    table["row"] = table.groupby(["date", "rank"]).ngroup()
    before = (
        table.sort_values("date", kind="stable").groupby(["bucket", "rank"])["position"].shift()
    )
    table["previous"] = before.fillna(table["position"]).astype(int)
    table["gap"] = table["date"] - table["date"].to_numpy()[table["previous"]]
    return table[["bucket", "date", "row", "previous", "gap"]]
