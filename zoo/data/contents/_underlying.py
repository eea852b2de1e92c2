"""Keeping to one underlying."""

import numpy as np
import pandas as pd

from zoo.data._errors import DataError
from zoo.data.tables import FAMILIES, Table, key


def one_underlying(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the underlying that the user chose. Refuse a mix without a choice."""
    columns, wanted = [x for x in ("underlying", "root") if x in rows], table.options.underlying
    if not columns:
        return rows
    if table.source == "vix":
        wanted = "VIX"
    # A footer's words are no underlying.
    dated = rows["date"].notna().to_numpy()
    names = rows[columns[0]][dated].value_counts()
    families = list(dict.fromkeys(FAMILIES.get(x, x) for x in names.index[names > 0]))
    if wanted is not None:
        chosen = np.zeros(len(rows), bool)
        for column in (rows[name] for name in columns):
            own = [
                x for x in column.cat.categories if key(wanted) in map(key, (x, FAMILIES.get(x, x)))
            ]
            chosen |= column.isin(own).to_numpy()
        if chosen.any():
            chosen |= rows[columns].isna().all(axis=1).to_numpy() & (len(families) < 2)
            return table.ledger.drop(table.source, rows, {"another underlying": ~chosen & dated})
    # Vendors of prices have their own names for the one underlying, such as ^GSPC.
    if len(families) < 2 and (wanted is None or table.source != "quotes"):
        return rows
    listed = ", ".join(families[:10]) + ", ..." * (len(families) > 10)
    problem = "mixes underlyings" if wanted is None else f"has no {wanted!r}, only"
    raise DataError(
        f"{table.name} {problem}: {listed}. Choose one with underlying={families[0]!r}."
    )
