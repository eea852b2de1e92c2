"""However a table is saved it reads the same, and however it is damaged it never crashes."""

import io

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from zoo.data import DataError, read_market

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=20)
DATES = ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%B %d, %Y"]
DATES += ["%Y-%m-%d 16:00:00-05:00", "%a %d %b %Y", "%Y/%m/%d 4:15 PM"]
MONEY = ["strike", "spot", "price"]


@st.composite
def savers(draw):
    """A function from a frame to the bytes of a file."""
    spelling, case = (
        draw(st.sampled_from(DATES)),
        draw(st.sampled_from([str, str.upper, str.title])),
    )
    mark, thousands = draw(st.sampled_from([".,", ",.", ", ", ".'", (".", ""), (",", "")]))
    options = {"sep": draw(st.sampled_from(",;\t|")), "quoting": draw(st.integers(0, 1))}
    options |= {"lineterminator": draw(st.sampled_from(["\n", "\r\n"])), "index": False}
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    title, footer = (draw(st.sampled_from(["", "\n\n", "Données, à 17:30\n"])) for _ in range(2))
    pad, seed = draw(st.sampled_from(["", " "])), draw(st.integers(0, 99))

    def number(x):
        return f"{x:_.4f}".replace(".", mark).replace("_", thousands)

    def save(frame):
        frame = frame.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
        for name, column in frame.items():
            text = column.dt.strftime(spelling) if column.dtype.kind == "M" else column
            frame[name] = pad + (text.map(number) if name in MONEY else text.map(case)) + pad
        return (title + frame.rename(columns=case).to_csv(**options) + footer).encode(encoding)

    return save


def quotes(panel):
    rows = panel(days=[30], strikes=[98, 100, 102])
    return rows.assign(**{name: (30 * rows[name]).round(4) for name in MONEY})


@SEEDED
@given(save=savers())
def test_every_saved_form_reads_alike(panel, save):
    rows = quotes(panel)
    clean = read_market(quotes=rows)
    prices = save(clean.prices.reset_index())
    data = read_market(io.BytesIO(prices), io.BytesIO(save(rows)))
    pd.testing.assert_series_equal(data.prices, clean.prices)
    pd.testing.assert_frame_equal(data.quotes, clean.quotes)


@settings(SEEDED, max_examples=30)
@given(
    edits=st.lists(
        st.tuples(
            st.floats(0, 1), st.integers(0, 40), st.text('0123456789,.-"\n e%é\0', max_size=6)
        ),
        min_size=1,
        max_size=5,
    )
)
def test_damage_gives_sound_data_or_a_data_error(panel, edits):
    text = quotes(panel).to_csv(index=False)
    for place, length, new in edits:
        at = int(place * len(text))
        text = text[:at] + new + text[at + length :]
    try:
        data = read_market(quotes=io.StringIO(text))
    except DataError as error:
        message = str(error)
    else:
        message = "read."
        assert (data.quotes[["price", "strike", "forward", "maturity", "implied_vol"]] > 0).all(
            axis=None
        )
        assert np.isfinite(data.returns).all()
        assert len(data.quotes) + len(data.dropped) <= text.count("\n") + 1
    assert message.endswith((".", "?"))
