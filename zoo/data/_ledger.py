"""The record of rows left out and assumptions made."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zoo.data._schema import CONTRACT, DROPPED, empty


class Ledger:
    """Rows leave a table only through `drop`, so that kept and dropped always add up."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._dropped: list[pd.DataFrame] = []

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def drop(self, source: str, rows: pd.DataFrame, reasons: dict[str, ArrayLike]) -> pd.DataFrame:
        """Return the rows that no mask flags, and record the others under their first reason."""
        keep = np.ones(len(rows), dtype=bool)
        known = [name for name in ("row", *CONTRACT) if name in rows]
        for reason, mask in reasons.items():
            bad = keep & np.asarray(mask, dtype=bool)
            if bad.any():
                record = rows.loc[bad, known].assign(source=source, reason=reason)
                self._dropped.append(record.reindex(columns=list(DROPPED)).astype(DROPPED))
                keep &= ~bad
        return rows if keep.all() else rows[keep]

    def dropped(self) -> pd.DataFrame:
        return pd.concat([empty(DROPPED), *self._dropped], ignore_index=True)

    def explain(self, source: str) -> str:
        """The commonest reasons for dropping rows of a source, to end an error message."""
        dropped = self.dropped()
        counts = dropped.loc[dropped["source"] == source, "reason"].value_counts().head(3)
        listed = ", ".join(f"{reason} ({count:,})" for reason, count in counts.items())
        return f" Rows dropped: {listed}." if listed else ""
