"""Keeping to European options, and to one kind of them for each expiry."""

import pandas as pd

from zoo.data._errors import DataError, counted
from zoo.data.tables import FAMILIES, Table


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
    """Flag quotes such as SPX's where SPXW, which expires at the close, has the same expiry."""
    chain = [rows["date"], rows["expiry"]]
    is_second: pd.Series | bool = False
    if "root" in rows and rows["root"].nunique() > 1:
        at_close = rows["root"].isin(FAMILIES)
        is_second = at_close.groupby(chain).transform("any").eq(True) & ~at_close
    if "settles" in rows and rows["settles"].nunique() > 1:
        is_second |= rows["settles"] < rows["settles"].groupby(chain).transform("max") - 1
    return is_second
