"""Keeping to European options, and to one kind of them for each expiry."""

import pandas as pd

from zoo.data._errors import DataError, counted
from zoo.data.tables import FAMILIES, Table

_FEW = 0.2


def european(table: Table, rows: pd.DataFrame) -> None:
    """Refuse American contracts, unless the user accepts them."""
    if "american" not in rows or not (count := int(rows["american"].eq(True).sum())):
        return
    if not table.options.american:
        raise DataError(
            f"{table.name} has {counted(count, 'quote')} of American options, which the models do "
            "not price. To take them as European, pass american=True, and keep to those out of "
            "the money, whose early exercise is worth least."
        )
    table.ledger.note(
        "American options are taken as European. That overstates their volatilities, and biases "
        "any forward from put-call parity."
    )


def second_roots(rows: pd.DataFrame) -> pd.Series | bool:
    """Where SPX and SPXW share an expiry, flag the first, which does not settle at the close.

    If those at the close are only a few strays, flag them instead.
    """
    chain = [rows["date"], rows["expiry"]]
    if "root" in rows and rows["root"].nunique() > 1 and rows["root"].isin(FAMILIES).any():
        at_close = rows["root"].isin(FAMILIES)
    elif "settles" in rows and rows["settles"].nunique() > 1:
        at_close = ~(rows["settles"] < rows["settles"].groupby(chain).transform("max") - 1)
    else:
        return False
    share = at_close.groupby(chain).transform("mean")
    return (at_close & (share < _FEW)) | (~at_close & (share >= _FEW))
