"""Numbers as people and spreadsheets write them."""

import numpy as np
import pandas as pd
import pyarrow as pa

from zoo.data._errors import DataError

# {0} is the decimal mark and {1} separates thousands (or the lakhs of Indian files).
_NUMBER = (
    r"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{1}]\d{{2,3}})*[{1}]\d{{3}})(?:[{0}]\d*)?|[{0}]\d+)"
    r"(?:[eE][+-]?\d+)?"
)
_GRAMMARS = {".": _NUMBER.format(".", ","), ",": _NUMBER.format(",", ".")}
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩]|USD|EUR|GBP|JPY|CHF)"


class Numerals:
    """The distinct spellings in a column of text, and the decimal marks that each allows."""

    def __init__(self, spellings: pd.Series) -> None:
        self.spellings = spellings
        self.text, self.percent = spellings, np.zeros(len(spellings), bool)
        if spellings.str.contains(r"[^\d.,-]|\d-$").any():
            text = spellings.str.replace("[\u2212\u2013]", "-", regex=True)
            text = text.str.replace(r"^(\d[\d.,]*)-$", r"-\1", regex=True)
            text = text.str.replace(r"^\((.*)\)$", r"-\1", regex=True)
            text = text.str.replace(rf"^([+-]?) *{_CURRENCY} *| *{_CURRENCY}$", r"\1", regex=True)
            self.percent = text.str.endswith("%").to_numpy()
            self.text = text.str.rstrip("% ").str.replace("[ '\u2019](\\d{3})", r"\1", regex=True)
        self.valid = {
            mark: self.text.str.fullmatch(grammar).to_numpy() for mark, grammar in _GRAMMARS.items()
        }

    def votes(self) -> dict[str, int]:
        """How many spellings make sense with only one of the marks."""
        point, comma = self.valid["."], self.valid[","]
        return {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}

    def ambiguous(self) -> pd.Series:
        """Spellings such as 1,234, whose value depends on the mark."""
        return self.spellings[self.valid["."] & self.valid[","] & self.text.str.contains("[.,]")]

    def values(self, mark: str) -> np.ndarray:
        text = self.text.str.replace("," if mark == "." else ".", "").str.replace(",", ".")
        text = pa.array(text.str.lstrip("+").where(self.valid[mark]))
        values = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        return np.where(self.percent, values / 100, values)


def decimal_mark(column: Numerals, others: list[Numerals], delimiter: str, where: str) -> str:
    """The mark that a column shows, else the one that its table shows, else a safe default."""
    unclear = column.ambiguous()
    for witnesses in ([column], others):
        points, commas = (sum(each.votes()[mark] for each in witnesses) for mark in ".,")
        if min(points, commas) > max(1, 0.05 * (points + commas)) or points == commas > 0:
            raise DataError(
                f"{where}: the numbers mix decimal points and decimal commas. "
                "Make them agree, or pass decimal='.' or decimal=',' to drop the other kind."
            )
        if points or commas or unclear.empty:
            return "," if commas > points else "."
    # Semicolons are what spreadsheets use where a point separates thousands.
    if delimiter != ";" and not unclear.str.contains(",").any():
        return "."
    raise DataError(
        f"{where}: nothing shows whether {unclear.iloc[0]!r} has a decimal mark or a thousands "
        "separator. Pass decimal='.' or decimal=','."
    )
