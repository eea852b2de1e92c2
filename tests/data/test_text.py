"""Files as people save them give the same data, or an error that names the cause."""

import gzip

import pandas as pd
import pytest

from zoo.data import DataError, read_market

DATES = pd.to_datetime(["2024-01-11", "2024-01-12", "2024-01-15"])
VALUES = [999.5, 1234.25, 1240.0]
CLEAN = "date,close\n2024-01-11,999.5\n2024-01-12,1234.25\n2024-01-15,1240\n"


def table(dates=None, values=VALUES, sep=","):
    dates = DATES.strftime("%Y-%m-%d") if dates is None else dates
    return f"date{sep}close\n" + "".join(
        f"{d}{sep}{v}\n" for d, v in zip(dates, values, strict=True)
    )


FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Zürich €\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "tabs": table(sep="\t"),
    "aligned blanks": table(sep="   "),
    "padding": table(sep=" , ").replace("close", "CLOSE"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "title and footer": f"Index, daily\nDate: 2024-02-01\n\n{CLEAN}\nSource: a, b, c\n",
    "blank rows": CLEAN.replace("\n", "\n,\n\n"),
    "newest first": table(DATES[::-1].strftime("%Y-%m-%d"), VALUES[::-1]),
    "unnamed index": CLEAN.replace("date,close", ",JPY"),
    "no header": CLEAN.removeprefix("date,close\n"),
    "nul padding": CLEAN.replace("\n", "\0\0\n"),
    "cut in a quotation": CLEAN + '2024-01-16,"12\n',
    "stray quotations": CLEAN.replace("close", "close,x").replace("5\n", '5,"\n'),
    "short row of blanks": table(sep=" ").replace("\n", " x\n") + "2024-01-16 7\n",
    "angle brackets": CLEAN.replace("date,close", "<DATE>,<CLOSE>"),
    "numbers in the title": "2024-01-11,2024-01-15\n" + CLEAN,
    "unix seconds": table(DATES.as_unit("s").astype(int)),
    "counter first": "".join(f"{i or ''},{x}\n" for i, x in enumerate(CLEAN.split())),
    "french months": table(["11 janv. 2024", "12 janvier 2024", "15-Janv-24"]),
    "some spreadsheet days": table(["2024-01-11", 45303, "2024-01-15"]),
    "unknown names": "Kurse\n" + table(sep=";").replace("date;close", "Tag;Schluss"),
    "decimal commas": table(values=["999,5", "1.234,25", "1.240"], sep=";"),
    "thousands": table(values=["999.5", '"1,234.25"', '"1,240"']),
    "swiss and french": table(values=["999.5", "1'234.25", "1\u202f240"]),
    "currency": table(values=["$999.5", '"$1,234.25"', "1.24E+03"]),
    "local dates": table(DATES.strftime("%Y-%m-%dT23:30:00-05:00")),
    "spreadsheet days": table([45302, 45303, 45306]),
} | {
    form: table(DATES.strftime(f'"{form}"'))
    for form in [
        "%Y%m%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%d%b%Y",
        "%A, %B %d, %Y", "%m/%d/%Y 4:00 PM", "%d%b%Y:00:00:00", "%a %b %d 16:00:00 %Y",
        "%Y%m%d 160000", "%b %d '%y",
    ]
}  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_read_alike(write, form):
    prices = read_market(write(FORMS[form])).prices
    assert prices.tolist() == VALUES
    assert prices.index.tolist() == DATES.tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("date,close\n", "no rows"),
        ("2024-01-11,1,2\n2024-01-12,2,3\n", "no header"),
        (b"PK\x03\x04\x00", "damaged"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        ("<!DOCTYPE html>\n<p>Too many requests, try later</p>", "web page"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "damaged"),
        (table(["2024-11-01", "2024-12-01", "15/01/2024"]), "swapped the day and month"),
        (table(["24-Jan-11", "24-Jan-12", "24-Jan-15"]), "year first"),
        (table(values=["999,5", "1234,25", "1240,1"]), "more fields"),
        (table(values=["1.5", "2.5", "1,6"], sep=";") + "2024-01-16;1,7\n", "mix decimal"),
        (table(["13/01/2024", "01/14/2024", "01/15/2024"]), "one order"),
        (table(["18/01/11", "18/01/12", "18/01/15"]), "year first"),
        (table(["soon", "later", "never"]), "line 2: cannot read 'soon'"),
        (CLEAN + "2024-01-12,5\n", "lines 3 and 5: conflicting duplicates on 2024-01-12"),
        ("date,close,Close\n2024-01-11,1,2\n", "same name"),
    ],
)
def test_faults_are_named(write, content, message):
    with pytest.raises(DataError, match=message):
        read_market(write(content))


def test_missing_file(tmp_path):
    with pytest.raises(DataError, match=r"Cannot read .*absent\.csv"):
        read_market(tmp_path / "absent.csv")


def test_day_and_month_need_settling(write):
    path = write(table(["01/02/2024", "01/03/2024", "01/04/2024"]))
    with pytest.raises(DataError, match="dayfirst"):
        read_market(path)
    assert read_market(path, dayfirst=True).prices.index.month.tolist() == [2, 3, 4]
    assert read_market(path, dayfirst=False).prices.index.day.tolist() == [2, 3, 4]
    with pytest.raises(DataError, match="contradicts"):
        read_market(write(FORMS["%d/%m/%Y"]), dayfirst=False)


def test_expiries_settle_the_order_of_quote_dates(write):
    rows = "".join(f"0{day}/04/2024,17/05/2024,100,100,100,0.2\n" for day in (1, 2, 3))
    data = read_market(quotes=write("date,expiry,strike,spot,forward,iv\n" + rows))
    assert data.prices.index.month.tolist() == [4, 4, 4]


@pytest.mark.parametrize(("mark", "other"), [".,", ",."])
def test_decimal_mark_needs_settling(write, mark, other):
    text = table(values=[f"1{mark}234", f"1{mark}235", f"1{mark}236"], sep=";")
    with pytest.raises(DataError, match="decimal="):
        read_market(write(text))
    assert read_market(write(text), decimal=mark).prices.iloc[0] == 1.234
    assert read_market(write(text), decimal=other).prices.iloc[0] == 1234
    witnessed = text.replace("\n", f";0{other}5\n").replace(f"close;0{other}5", "close;change")
    assert read_market(write(witnessed)).prices.iloc[0] == 1234


def test_dropped_rows_carry_their_line(write):
    text = (
        'Title\ndate,close,remark\n2024-01-08,1,"two\nlines"\n\n2024-01-09,null,\n'
        "2024-01-10,1,234,x\n2024-01-11,2,\n2024-02-30,2,\n2024-01-12,3,\n"
    )
    dropped = read_market(write(text)).dropped
    assert dict(zip(dropped["row"], dropped["reason"], strict=True)) == {
        6: "missing or unreadable value",
        7: "wrong number of fields",
        9: "unreadable date",
    }


def test_old_years_months_and_zones(write):
    old = read_market(write(table(["12/30/68", "12/31/68", "01/02/69"])))
    assert old.prices.index.year.tolist() == [1968, 1968, 1969]
    for months in (["2024-01", "2024-02", "2024-03"], ["Jan 2024", "Feb 2024", "Mar 2024"]):
        assert read_market(write(table(months))).prices.index.day.tolist() == [31, 29, 31]
    dates = pd.bdate_range("2024-01-08", periods=10, tz="Asia/Tokyo")
    prices = pd.Series(100.0, dates.tz_convert("UTC"))
    for source in (prices, write(prices.to_csv())):
        with pytest.raises(DataError, match="timezone="):
            read_market(source)
        found = read_market(source, timezone="Asia/Tokyo").prices.index
        assert list(found) == list(dates.tz_localize(None))
