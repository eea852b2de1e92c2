"""The record of rows left out and assumptions made."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from zoo.data._schema import CONTRACT, DROPPED, as_text, conformed, empty, repeated, texts

type Reasons = Mapping[str, ArrayLike]

_LINES = 2**40  # a row's number is its file's times this, plus its line


class Ledger:
    """Rows leave a table only through here, so that kept and dropped always add up."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._origins: list[tuple[str, bool]] = []
        self._dropped: list[tuple[str, str, pd.DataFrame]] = []

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def origin(self, name: str, has_lines: bool) -> int:
        """What to add to the lines of this file, or the positions in this frame."""
        self._origins.append((name, has_lines))
        return (len(self._origins) - 1) * _LINES

    def place(self, *rows: int) -> str:
        """Such as "a.csv, lines 3 and 5"."""
        files, lines = np.divmod(rows, _LINES)
        if len(set(files)) > 1:
            return ", and ".join(map(self.place, rows))
        name, has_lines = self._origins[files[0]]
        word = ("line" if has_lines else "row") + "s" * (len(rows) > 1)
        return f"{name}, {word} {' and '.join(map(str, lines))}"

    def drop(self, source: str, rows: pd.DataFrame, reasons: Reasons) -> pd.DataFrame:
        """Return the rows that no mask flags, and record the others under their first reason."""
        keep = self.record(source, rows, reasons)
        return rows if keep.all() else rows[keep]

    def record(self, source: str, rows: pd.DataFrame, reasons: Reasons) -> np.ndarray:
        """The same, but only flag the rows to keep, for a caller that can copy them faster."""
        keep = np.ones(len(rows), dtype=bool)
        names = [name for name in ("row", *CONTRACT) if name in rows]
        for reason, mask in reasons.items():
            if np.any(mask) and (bad := keep & np.asarray(mask, dtype=bool)).any():
                self._dropped.append((source, reason, rows[names].take(np.flatnonzero(bad))))
                keep &= ~bad
        return keep

    def dropped(self) -> pd.DataFrame:
        parts = []
        for source, reason, rows in self._dropped:
            count, words = len(rows), {"source": source, "reason": reason, "file": None}
            columns = {name: repeated(word, count) for name, word in words.items()}
            columns |= {name: column.array for name, column in rows.items()}
            files, lines = np.zeros((2, count), "int64")
            if "row" in rows:
                files, lines = np.divmod(rows["row"].to_numpy(), _LINES)
                columns["file"] = texts([name for name, _ in self._origins], files)
            columns["row"] = pd.arrays.IntegerArray(lines, np.full(count, "row" not in rows))
            if "type" in rows and rows["type"].dtype == "category":
                columns["type"] = as_text(rows["type"].array)
            parts.append(conformed(columns, DROPPED, count))
        return pd.concat(parts, ignore_index=True) if parts else empty(DROPPED)

    def explain(self, source: str) -> str:
        """The commonest reasons for dropping rows of a source, to end an error message."""
        counts = Counter[str]()
        for own, reason, rows in self._dropped:
            counts[reason] += len(rows) * (own == source)
        listed = ", ".join(f"{reason} ({count:,})" for reason, count in (+counts).most_common(3))
        return f" Rows dropped: {listed}." if listed else ""
