"""Finding columns: terms inside labels, sides under any mark, short headers, folders and hints."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from zoo.cli import main
from zoo.data import DataError, read_market

KEPT = ["date", "expiry", "strike", "type", "price"]


@pytest.fixture(scope="module")
def rows(panel):
    rows = panel(days=[30, 65], strikes=[97.5, 100, 102])
    return rows.assign(bid=rows["price"] - 0.01, ask=rows["price"] + 0.01).drop(columns="price")


@pytest.fixture(scope="module")
def same(rows):
    clean = read_market(quotes=rows).quotes[KEPT]
    return lambda data: pd.testing.assert_frame_equal(data.quotes[KEPT], clean)


@pytest.mark.parametrize(
    "form",
    [
        "ABC US {e:%m/%d/%y} {t}{k:g} Index",
        "ABC {e:%m/%d/%Y} {k:.2f} {t}",
        "ABC {e:%d%b%y} {k:g} {t}",
        "ABC {e:%b %d '%y} ${k:g} {type}",
        "ABC {e:%B %d, %Y} {k:g} {type}",
        "ABC|{e:%Y%m%d}|{k:.2f}{t}",
        "OPTIDXABC{e:%d-%m-%Y}{t}E{k:.2f}",
        "ABC{e:%d%b%y}{k:g}{t}E",
        "{type} ABC {k:g} {e:%Y-%m-%d}",
        "ABC {k:g} {type} {e:%d-%b-%Y}",
        "ABC-USD-{e:%y%m%d}-{k:g}-{t}",
        "ABC-{e:%d%b%y}-{k:g}-{t}-USDT",
    ],
)
@pytest.mark.parametrize("name", ["symbol", "Beschreibung"])
def test_terms_inside_a_label(rows, same, form, name):
    terms = rows[["expiry", "strike", "type"]].itertuples(index=False)
    labels = [form.format(e=e, k=k, t=t[0].upper(), type=t.title()) for e, k, t in terms]
    same(read_market(quotes=rows[["date", "bid", "ask", "spot"]].assign(**{name: labels})))


def wide(rows, names):
    table = rows.pivot(index=["date", "expiry", "strike", "spot"], columns="type")
    table = table[[("bid", "call"), ("ask", "call"), ("bid", "put"), ("ask", "put")]]
    return table.set_axis(names, axis=1).reset_index()


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        (["cBidPx", "cAskPx", "pBidPx", "pAskPx"], {}),
        (["bid_x", "ask_x", "bid_y", "ask_y"], {}),
        (["KaufBid", "KaufAsk", "VerkaufBid", "VerkaufAsk"], {}),
        (["xbid", "xask", "ybid", "yask"], {"call": "x", "put": "y"}),
        (list("abef"), {"call_bid": "a", "call_ask": "b", "put_bid": "e", "put_ask": "f"}),
    ],
)
def test_sides_under_any_mark(rows, same, names, columns):
    same(read_market(quotes=wide(rows, names), columns=columns))


def test_sides_that_are_named_wrongly(rows):
    table = wide(rows, list("abef"))
    with pytest.raises(DataError, match="same columns"):
        read_market(quotes=table, columns={"call_bid": "a"})
    with pytest.raises(DataError, match="no column 'z' for the put bid"):
        read_market(quotes=table, columns={"call_bid": "a", "put_bid": "z"})
    with pytest.raises(DataError, match="unknown key 'side_bid'"):
        read_market(quotes=table, columns={"side_bid": "a"})


@pytest.mark.parametrize("separator", [",", " ", "\t"])
@pytest.mark.parametrize("first_label", [False, ""])
def test_a_first_column_without_a_name(rows, same, write, separator, first_label):
    form = {"sep": separator, "index_label": first_label, "quoting": 2 * (separator == " ")}
    for table in (rows, rows.set_index("date").rename_axis(None)):
        same(read_market(quotes=write(table.to_csv(**form))))
    prices = rows.groupby("date")["spot"].first().rename_axis(None)
    for names in (["close"], ["ABC.Open", "ABC.Close"]):
        path = write(pd.DataFrame(dict.fromkeys(names, prices)).to_csv(**form))
        np.testing.assert_allclose(read_market(path, price_column=names[-1]).prices, prices)


def test_a_comma_inside_a_number_is_no_short_header(write):
    with pytest.raises(DataError, match="more fields"):
        read_market(write("Tag,close\n" + "".join(f"2024-01-1{i},1,23{i}.5\n" for i in range(5))))


@pytest.mark.parametrize("keys", [["date"], ["date", "expiry"], ["year", "month", "day"]])
def test_a_parquet_folder_keeps_its_partitions(rows, same, tmp_path, keys):
    table = rows.astype({"date": str, "expiry": str})
    if "day" in keys:
        table = table.drop(columns="date").assign(**{x: getattr(rows["date"].dt, x) for x in keys})
    table.to_parquet(tmp_path, partition_cols=keys)
    same(read_market(quotes=tmp_path))
    same(read_market(quotes=str(tmp_path / f"{keys[0]}=*")))


def test_a_date_in_a_folder_s_name(rows, same, tmp_path):
    for date, day in rows.groupby("date"):
        (folder := tmp_path / f"{date:%Y/%m/%d}").mkdir(parents=True)
        day.drop(columns="date").to_csv(folder / "chain.csv", index=False)
    same(read_market(quotes=tmp_path, supply={"date": "filename"}))


@pytest.mark.parametrize(("root", "is_in_coin"), [("SOL", True), ("SOL_USDC", False)])
def test_deribit_s_options_in_the_coin_and_in_dollars(chain, root, is_in_coin):
    quotes = chain(25 - 1 / 24, timestamp="2024-03-04T09:00Z", base_currency="SOL")
    terms = quotes["strike"].astype(str).str.replace(".", "d") + "-" + quotes["type"].str[0]
    table = quotes.drop(columns=["strike", "type", "spot"]).assign(
        instrument_name=f"{root}-29MAR24-" + terms,
        underlying_index=f"{root}-29MAR24",
        underlying_price=100.0,
        index_price=99.0,
        price=quotes["price"] / (100 if is_in_coin else 1),
    )
    data = read_market(quotes=table)
    np.testing.assert_allclose(data.quotes["implied_vol"], 0.2)
    assert data.prices.tolist() == [99]


@pytest.mark.parametrize(
    "names",
    [
        ["Handelstag", "Basispreis", "Art", "Verfall", "Kassa", "Geld", "Brief"],
        ["a1", "a2", "a3", "a4", "a5", "a6", "a7"],
        ["it's $(day)", "K {x}", 'say "c"', "ends; on", "S=t", "-low side", "high&side"],
    ],
)
def test_one_message_names_all_that_is_missing_and_its_command_works(rows, write, capsys, names):
    path = write(rows.set_axis(names, axis=1).to_csv(index=False), "my quotes.csv")
    assert main(["check", "--quotes", str(path)]) == 2
    message, *_, command = capsys.readouterr().err.splitlines()
    assert (
        "no dates, no 'expiry', no 'strike', no 'type', no option prices and no 'spot'" in message
    )
    assert all(repr(name) in message for name in names)
    words = shlex.split(command)
    assert set(words[5::2]) == {f"{role}={name}" for role, name in zip(rows, names, strict=True)}
    assert shlex.split(message.partition("right, pass ")[2].removesuffix(".")) == words[4:]
    assert main(words[1:]) == 0
    assert "volatility 20.0% to 20.0%" in capsys.readouterr().out


def test_a_close_and_an_open_are_not_guessed_to_be_a_bid_and_an_ask(rows):
    with pytest.raises(DataError, match=r"columns=\{'price': 'CLSPRC'\}"):
        read_market(quotes=rows.rename(columns={"bid": "CLSPRC", "ask": "OPNPRC"}))


def test_a_chain_without_a_date_says_how_to_give_one(rows):
    with pytest.raises(DataError, match=r"supply=\{'date': 'YYYY-MM-DD'\}"):
        read_market(quotes=rows.drop(columns="date").set_index("type").reset_index())


def documented_names():
    page = (Path(__file__).parents[2] / "docs" / "data.md").read_text()
    table = page.partition("| Table | Column |")[2].partition("\n\n")[0]
    cells = [line.split("|")[2:4] for line in table.splitlines()[2:]]
    return sorted(set(re.findall(r"`([\w ]+)`", str(cells))))


def test_every_documented_name_is_a_key_of_columns(rows):
    assert {"mid", "return", "foreign_rate", "adj close"} <= set(documented_names())
    prices = rows.groupby("date")["spot"].first().rename("x")
    for name in documented_names():
        with pytest.raises(DataError, match=r"There is no column 'y'|same columns"):
            read_market(prices, rows, columns={name: "y"})


@pytest.mark.parametrize("name", ["mid", "price", "close", "last", "settle", "mark"])
def test_any_name_of_a_price_names_its_column(rows, same, name):
    table = rows.drop(columns=["bid", "ask"]).assign(x=(rows["bid"] + rows["ask"]) / 2)
    same(read_market(quotes=table, columns={name: "x"}))


def test_premiums_in_the_coin_are_noticed_without_pairs(chain):
    calls = chain(25, date="2024-03-04").query("type == 'call'")
    names = "SOL-29MAR24-" + calls["strike"].astype(str) + "-C"
    dollars = calls[["date", "spot", "price"]].assign(instrument_name=names)
    with pytest.raises(DataError, match=r"units=\{'price': 'underlying'\}"):
        read_market(quotes=dollars.assign(price=calls["price"] / 100), rates=0)
    in_deribit_s_layout = dollars.assign(underlying_index="SOL", underlying_price=100.0)
    data = read_market(quotes=in_deribit_s_layout.rename(columns={"spot": "index_price"}))
    np.testing.assert_allclose(data.quotes["implied_vol"], 0.2)


@pytest.mark.parametrize("form", ["ABC24MAR{k:g}{t}E", "ABC Mar 24 {k:g} {t}"])
def test_a_label_with_only_a_month_needs_the_expiry(chain, form):
    rows = chain(24, 2130.0, [2100.0, 2125.0, 2150.0], date="2024-03-04")
    terms = zip(rows.pop("strike"), rows.pop("type"), strict=True)
    rows["symbol"] = [form.format(k=k, t=t[0].upper()) for k, t in terms]
    with pytest.raises(DataError, match=r"Found no 'expiry' in.*supply=\{'expiry'"):
        read_market(quotes=rows)
    data = read_market(quotes=rows, supply={"expiry": "2024-03-28"})
    np.testing.assert_allclose(data.quotes["implied_vol"], 0.2)


@pytest.mark.parametrize("codes", [(2, 1), ("콜", "풋")])
def test_any_two_codes_for_the_type(rows, same, codes):
    same(read_market(quotes=rows.assign(type=np.where(rows["type"] == "call", *codes))))


def test_a_bid_and_an_ask_that_go_unused_get_a_note(rows):
    table = rows.assign(last=rows["bid"]).rename(columns={"bid": "L1_bid_a", "ask": "L1_ask_a"})
    assert "{'bid': 'L1_bid_a', 'ask': 'L1_ask_a'}" in " ".join(read_market(quotes=table).notes)


def test_a_header_that_starts_with_ticker_over_a_blank_line(rows, same, write):
    lines = rows.assign(ticker="ABC").set_index("ticker").to_csv().splitlines()
    same(read_market(quotes=write("\n".join([*lines[:2], "", *lines[2:]]))))


def test_a_folder_s_name_replaces_nothing(rows, tmp_path):
    (folder := tmp_path / "run=3" / "date=2024-02-01").mkdir(parents=True)
    prices = rows.groupby("date")["spot"].first().rename("ABC").rename_axis("Datum")
    prices.to_csv(folder / "prices.csv")
    np.testing.assert_allclose(read_market(folder).prices, prices)
