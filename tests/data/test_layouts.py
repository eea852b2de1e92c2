"""Black-Scholes quotes, written as vendors write theirs, read like the clean table."""

import numpy as np
import pandas as pd
import pytest

from zoo.data import DataError, read_market

KEPT = ["date", "expiry", "strike", "type", "price", "forward", "discount", "implied_vol"]


@pytest.fixture(scope="module")
def rows(panel):
    rows = panel(days=[30], strikes=range(94, 108, 2))
    return rows.assign(bid=rows["price"] - 0.01, ask=rows["price"] + 0.01)


@pytest.fixture(scope="module")
def clean(rows):
    return read_market(quotes=rows)


def assert_same(data, clean, date=None):
    expected = clean.quotes[clean.quotes["date"] == date] if date else clean.quotes
    pd.testing.assert_frame_equal(data.quotes[KEPT], expected[KEPT].reset_index(drop=True))


def occ(rows, root="SPX"):
    strikes = (1000 * rows["strike"]).astype(int).astype(str).str.zfill(8)
    return root + rows["expiry"].dt.strftime("%y%m%d") + rows["type"].str[0].str.upper() + strikes


def sides(rows):
    return (rows[rows["type"] == x].reset_index(drop=True) for x in ("call", "put"))


def csv(*pairs, **options):
    table = pd.concat([pd.Series(x, name=name) for name, x in pairs], axis=1)
    return table.to_csv(index=False, **options)


def test_cboe_s_table_with_two_roots(rows, clean, write):
    friday = rows[rows["date"] == "2024-01-12"]
    both = pd.concat([friday.assign(root="SPXW"), friday.assign(root="SPX", bid=friday["ask"])])
    halves = [
        [
            (name, occ(x, x["root"])),
            ("Last Sale", 0 * x["bid"]),
            ("Bid", x["bid"]),
            ("Ask", x["ask"]),
        ]
        for name, x in zip(("Calls", "Puts"), sides(both), strict=True)
    ]
    calls = next(sides(both))
    expiry = "Expiration Date", calls["expiry"].dt.strftime("%a %b %d %Y")
    title = f"\nAn index,Last: {friday['spot'].iloc[0]},Change: 1\n"
    title += '"Date: January 13, 2024 at 8:47 PM EST",Bid: 1,Ask: 2\n'
    path = write(title + csv(expiry, *halves[0], ("Strike", calls["strike"]), *halves[1]))
    data = read_market(quotes=path)
    assert_same(data, clean, "2024-01-12")
    assert data.prices.to_dict() == pytest.approx(clean.prices[["2024-01-12"]].to_dict())
    assert data.dropped["reason"].tolist() == ["another root has this expiry"] * 14
    assert (read_market(quotes=path, underlying="SPXW").dropped["row"].nunique()) == 7


@pytest.mark.parametrize(
    "names",
    [
        (" [C_BID]", " [C_ASK]", " [P_BID]", " [P_ASK]"),
        ("CallBid", "CallAsk", "PutBid", "PutAsk"),
        ("bid (call)", "ask (call)", "bid (put)", "ask (put)"),
        ("Bid", "Ask", "Bid", "Ask"),
        ("Bid.1", "Ask.1", "Bid", "Ask"),
    ],
)
def test_calls_and_puts_side_by_side(rows, clean, write, names):
    calls, puts = sides(rows)
    values = list(zip(names, [calls["bid"], calls["ask"], puts["bid"], puts["ask"]], strict=True))
    shared = [("[QUOTE_DATE]", calls["date"]), ("[UNDERLYING_LAST]", calls["spot"])]
    shared += [("[EXPIRE_DATE]", calls["expiry"]), ("[STRIKE]", calls["strike"])]
    for left, right in [(values[:2], values[2:]), (values[2:], values[:2])]:
        path = write(csv(*left, *shared, *right).replace(",", ", "))
        assert_same(read_market(quotes=path), clean)
    assert_same(read_market(quotes=pd.read_csv(path)), clean)


@pytest.mark.parametrize("scale", [1000, 1])
def test_optionmetrics(rows, clean, write, scale):
    table = {"date": rows["date"], "exdate": rows["expiry"], "cp_flag": rows["type"].str[0]}
    table |= {"strike_price": scale * rows["strike"], "best_bid": rows["bid"]}
    text = csv(*table.items(), ("best_offer", rows["ask"]), date_format="%Y%m%d")
    european = text.replace("\n", ",E\n").replace(",E", ",exercise_style", 1)
    assert_same(read_market(clean.prices, write(european)), clean)
    path = write(european.replace(",E", ",A"))
    with pytest.raises(DataError, match=r"70 quotes of American options.*american=True"):
        read_market(clean.prices, path)
    assert_same(read_market(clean.prices, path, american=True), clean)


def test_yfinance_chains_need_their_date(rows, clean, write, tmp_path):
    for date, day in rows.groupby("date"):
        table = day[["strike", "bid", "ask"]].assign(lastPrice=1.0)
        table.insert(0, "lastTradeDate", "2024-01-02 16:17:53+00:00")
        table.insert(0, "contractSymbol", occ(day, "ABC"))
        path = write(table.to_csv(), f"abc_{date:%Y%m%d}.csv")
    with pytest.raises(DataError, match=r"Found no dates.*supply="):
        read_market(clean.prices, path)
    one = read_market(quotes=path, supply={"date": date, "spot": 99.125})
    assert_same(one, clean, date)
    assert one.prices.tolist() == [99.125]
    data = read_market(clean.prices, tmp_path, supply={"date": "filename"})
    assert_same(data, clean)
    assert "options on ABC are taken as European" in " ".join(data.notes)
    with pytest.raises(DataError, match="has the date already"):
        read_market(quotes=rows, supply={"date": date})


def test_yfinance_prices(clean, write):
    prices = clean.prices.rename_axis("Date")
    fields = {(x, y): prices * k for x in ("Close", "Open") for y, k in [("^ABC", 1), ("X", 2)]}
    frame = pd.DataFrame(fields).rename_axis(columns=["Price", "Ticker"])
    for given in (frame, frame.swaplevel(axis=1)):
        with pytest.raises(DataError, match=r"has \^ABC, X. Choose one with underlying"):
            read_market(write(given.to_csv()))
        for source in (given, write(given.to_csv())):
            np.testing.assert_allclose(read_market(source, underlying="X").prices, 2 * prices)
    np.testing.assert_allclose(read_market(write(frame.iloc[:, ::2].to_csv())).prices, prices)


def test_nse_mixes_underlyings_and_untraded_rows(rows, clean, write):
    table = {"TradDt": "date", "XpryDt": "expiry", "StrkPric": "strike", "UndrlygPric": "spot"}
    table = pd.DataFrame({x: rows[y] for x, y in (table | {"ClsPric": "price"}).items()})
    table = table.assign(
        OptnTp=rows["type"].str[0].str.upper() + "E", TckrSymb="IDX", TtlTradgVol=5
    )
    stale = table[:2].assign(StrkPric=101.0, TtlTradgVol=0)
    path = write(pd.concat([table, stale, table[:3].assign(TckrSymb="B", UndrlygPric=7)]).to_csv())
    with pytest.raises(DataError, match="mixes underlyings: IDX, B"):
        read_market(quotes=path)
    with pytest.raises(DataError, match="has no 'C', only"):
        read_market(quotes=path, underlying="C")
    data = read_market(quotes=path, underlying="idx")
    assert_same(data, clean)
    assert data.dropped["reason"].tolist() == ["not traded"] * 2 + ["another underlying"] * 3


def test_deribit_s_premiums_are_in_the_coin(clean):
    quotes = clean.quotes
    coins = quotes[["bid", "ask"]].div(quotes["forward"] * quotes["discount"], axis=0)
    names = "BTC-" + quotes["expiry"].dt.strftime("%d%b%y-").str.upper()
    names += quotes["strike"].astype(str) + "-" + quotes["type"].str[0].str.upper()
    table = coins.assign(QUOTE_DATE=quotes["date"], INSTRUMENT_NAME=names, BASE_CURRENCY="BTC")
    table["UNDERLYING_PRICE"] = quotes["forward"]
    with pytest.raises(DataError, match="same units as the strikes"):
        read_market(clean.prices, table)
    data = read_market(clean.prices, table.assign(UNDERLYING_INDEX="BTC-FUTURE"))
    np.testing.assert_allclose(data.quotes["implied_vol"], 0.2, rtol=1e-6)


def test_taifex_codes_hours_and_holidays(write):
    header = "交易日期,契約,到期月份(週別),履約價,買賣權,收盤價,成交量,"
    header += "最後最佳買價,最後最佳賣價,交易時段\n"
    lines = [
        f"2024/01/02,TXO,{code:8},100.0000,{kind},-,0,{bid},{bid + 1},{hours},\n"
        for code in ("202401W2", "202401F2", "202401", "202402")
        for kind in ("買權", "賣權")
        for hours, bid in (("一般", 2), ("盤後", 3))
    ]
    prices = pd.Series(100.0, pd.bdate_range("2024-01-02", "2024-01-31").drop("2024-01-17"))
    data = read_market(prices, write((header + "".join(lines)).encode("cp950")))
    assert data.quotes["expiry"].dt.strftime("%m-%d").tolist()[::2] == [
        "01-10", "01-12", "01-18", "02-21",
    ]  # fmt: skip
    assert set(data.quotes["price"]) == {2.5}
    assert data.dropped["reason"].tolist() == ["outside the regular hours"] * 8


def test_columns_can_be_named_in_any_script(rows, clean, write):
    names = {"strike": "Страйк", "bid": "Спрос", "ask": "Предложение", "expiry": "Срок"}
    path = write(rows.drop(columns="price").rename(columns=names).to_csv().encode("cp1251"))
    with pytest.raises(DataError, match="columns="):
        read_market(quotes=path)
    assert_same(read_market(quotes=path, columns=names), clean)
    with pytest.raises(DataError, match="no column 'Prix' for the price"):
        read_market(quotes=path, columns={"price": "Prix"})
    crossed = rows.assign(bid=9.0, ask=1.0)
    assert_same(read_market(quotes=crossed, columns={"price": "price"}), clean)


def around(date, level):
    return pd.Series(level, pd.bdate_range(end=date, periods=5))


@pytest.mark.parametrize(
    ("name", "options", "count", "low", "high"),
    [
        ("cboe_quote_table.csv", {}, 36, 0.2, 0.31),
        ("optionmetrics_european.csv", {"prices": around("2020-12-01", 3662)}, 66, 0.15, 0.27),
        (
            "optionmetrics_american.csv",
            {"prices": around("2020-12-01", 366), "american": True},
            24, 0.14, 0.26,
        ),
        ("optionsdx_wide.csv", {}, 160, 0.19, 0.32),
        ("optionsdx_long.txt", {"prices": around("2021-06-02", 36600)}, 40, 0.5, 3.5),
        ("yfinance_chain.csv", {"supply": {"date": "2025-06-17", "spot": 195.6}, "rates": 0.04},
         15, 0.2, 2.5),
        ("nse_bhavcopy.csv", {"underlying": "NIFTY", "rates": 0.06}, 25, 0.05, 0.6),
        ("taifex_2018.csv", {"prices": around("2018-01-02", 77)}, 15, 0.05, 0.9),
        ("taifex_2024.csv", {"prices": around("2024-01-02", 17854), "underlying": "TXO",
                             "rates": 0.01}, 2, 0.3, 0.6),
        ("taifex_2025.csv", {"prices": around("2025-12-15", 27867), "rates": 0.01}, 4, 2, 9),
    ],
)  # fmt: skip
def test_the_vendors_own_files(market_dir, name, options, count, low, high):
    quotes = read_market(quotes=market_dir / "layouts" / name, **options).quotes
    assert len(quotes) >= count
    assert quotes["implied_vol"].between(low, high).all()


def test_our_volatilities_are_near_the_vendors(market_dir):
    path = market_dir / "layouts" / "cboe_quote_table.csv"
    theirs = pd.read_csv(path, skiprows=3).query("Calls.str.startswith('SPXW')")
    ours = read_market(quotes=path).quotes["implied_vol"]
    np.testing.assert_allclose(ours, theirs[["IV", "IV.1"]].to_numpy().ravel(), atol=0.005)

    path = market_dir / "layouts" / "optionsdx_long.txt"
    theirs = pd.read_csv(path, skipinitialspace=True, parse_dates=["[QUOTE_DATE]"])
    ours = read_market(around("2021-06-02", 36600), path).quotes.query("type == 'put'")
    keys = ["[QUOTE_DATE]", "[STRIKE]", "[OPTION_RIGHT]"]
    both = ours.merge(theirs, left_on=["date", "strike", "type"], right_on=keys)
    assert (both["implied_vol"] - both["[MARK_IV]"] / 100).abs().median() < 0.02


def test_the_vendors_own_series(market_dir):
    folder = market_dir / "layouts"
    assert len(read_market(folder / "yfinance_prices.csv").prices) == 60
    assert len(read_market(folder / "yahoo_prices.csv").prices) == 59
    quotes = pd.DataFrame({"date": ["2019-01-31"], "days": 365, "strike": 100, "iv": 0.2})
    data = read_market(around("2019-01-31", 100), quotes, rates=folder / "fred_rates.csv")
    assert -np.log(data.quotes["discount"][0]) == pytest.approx(0.0236, abs=5e-4)
