"""Folders, archives, workbooks and Parquet, and the limits on their size."""

import bz2
import gzip
import io
import lzma
import zipfile

import openpyxl
import pandas as pd
import pytest

from zoo.data import DataError, read_market
from zoo.data.tables import _sources, _text


@pytest.fixture(scope="module")
def rows(panel):
    return panel(days=[30], strikes=range(96, 106, 2))


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_every_container_gives_the_same_data(rows, tmp_path, write):
    text, folder = rows.to_csv(index=False).encode(), tmp_path / "days"
    (folder / "2024").mkdir(parents=True)
    for i, (_, day) in enumerate(rows.groupby("date")):
        # Only the later dates show that the day comes first, and one file has other names.
        day = day.rename(columns={"strike": "K"} if i == 4 else {})
        day.to_csv(folder / "2024" / f"{i}.csv", index=False, date_format="%d/%m/%Y")
    (folder / "README.txt").write_text("About these files")
    (folder / ".DS_Store").write_bytes(b"\0")
    rows.to_parquet(tmp_path / "a.parquet")
    rows.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1, index=False)
    halves = {f"x/{i}.csv": x.to_csv() for i, x in enumerate([rows[:20], rows[15:]])}
    sources = [folder, f"{folder}/*/*.csv", tmp_path / "a.parquet", tmp_path / "a.xlsx"]
    sources += [write(x.compress(text), x.__name__) for x in (gzip, bz2, lzma)]
    sources += [write(zipped(**halves, **{"__MACOSX/._a.csv": "\0"}), "a.zip")]
    sources += [[rows[:7], write(rows[7:].to_csv())], io.BytesIO(text), io.StringIO(text.decode())]
    clean = read_market(quotes=rows)
    for source in sources:
        data = read_market(quotes=source)
        pd.testing.assert_frame_equal(data.quotes, clean.quotes, obj=str(source))
        pd.testing.assert_series_equal(data.prices, clean.prices)


@pytest.mark.parametrize("cell", ["", "-", "oops"])
def test_large_files_are_parsed_another_way_to_the_same_end(rows, write, monkeypatch, cell):
    halves = [x.to_csv(date_format="%Y%m%d") for x in (rows[:20], rows[20:])]
    bad = f"\n0,20240110,99,call,20240209,100,{cell}\n"
    monkeypatch.setattr(_text, "_HEAD", 5)
    paths = [write(text + bad, f"{i}.csv") for i, text in enumerate(halves)]
    expected = read_market(quotes=paths)
    monkeypatch.setattr(_text, "_LARGE", 0)
    found = read_market(quotes=paths)
    assert found.quotes.equals(expected.quotes)
    assert found.dropped.equals(expected.dropped)


def test_faults_name_their_own_file(rows, write):
    first, second = write(rows.to_csv(), "a.csv"), write(rows[3:4].to_csv(), "b.csv")
    dropped = read_market(quotes=[first, second]).dropped
    assert dropped[["file", "row", "reason"]].values.tolist() == [["b.csv", 2, "duplicate"]]
    write(rows[3:4].assign(price=9).to_csv(), "b.csv")
    with pytest.raises(DataError, match=r"a.csv, line 5, and b.csv, line 2: conflicting"):
        read_market(quotes=[first, second])
    with pytest.raises(DataError, match="gives the options' price, but"):
        read_market(quotes=[first, rows.assign(bid=1, ask=2)])


def test_a_workbook_s_sheets_and_percent_cells(rows, tmp_path):
    path, prices = tmp_path / "book.xlsx", rows.groupby("date")["spot"].first().round(3)
    with pd.ExcelWriter(path) as book:
        prices.to_excel(book, sheet_name="Prices")
        rows.assign(**{"rate (%)": 0.05}).to_excel(book, sheet_name="Chain", index=False)
    book = openpyxl.load_workbook(path)
    for cell in book["Chain"]["G"]:
        cell.number_format = "0.0%"
    book.save(path)
    with pytest.raises(DataError, match="has the sheets 'Prices', 'Chain'"):
        read_market(path, path)
    data = read_market(path, path, sheet={"quotes": "chain"})
    assert data.prices.tolist() == prices.tolist()
    assert data.quotes["implied_vol"].to_numpy() == pytest.approx(0.2)


def test_damaged_and_oversized_files_are_refused(rows, write, tmp_path, monkeypatch):
    rows.to_parquet(tmp_path / "a.parquet")
    rows.to_excel(tmp_path / "a.xlsx")
    (tmp_path / "empty").mkdir()
    monkeypatch.setattr(_sources, "_ANY_RATIO", 10**5)
    blanks = b" " * 10**7
    for content, message in [
        ((tmp_path / "a.parquet").read_bytes()[:500], "incomplete Parquet"),
        ((tmp_path / "a.xlsx").read_bytes()[:500], "damaged or incomplete"),
        (zipped(**{"xl/workbook.xml": "<"}), "damaged or incomplete"),
        (gzip.compress(blanks), "unpacks to over 200 times"),
        (zipped(a=blanks), "unpacks to over 200 times"),
        (b"date,close\n2024-01-02" + b"," * 20_000, "10,000 columns"),
    ]:
        with pytest.raises(DataError, match=message):
            read_market(write(content))
    with pytest.raises(DataError, match="holds no CSV"):
        read_market(tmp_path / "empty")
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(_sources.MAX_BYTES + 1)
    with pytest.raises(DataError, match="limit of 8 GiB"):
        read_market(tmp_path / "huge.csv")
    (tmp_path / "huge.csv").unlink()


def test_one_odd_file_or_cell_spoils_nothing(rows, tmp_path):
    spoilt = rows.assign(symbol="ABC")
    spoilt.loc[3, ["spot", "symbol"]] = 1000.0, "#N/A"
    for i, (_, day) in enumerate(spoilt.groupby("date")):
        (tmp_path / f"{i}.csv").write_text(day.to_csv() + "End of file" * (i == 2))
    (tmp_path / "holiday.csv").write_text(spoilt[:0].to_csv())
    merged = io.BytesIO()
    rows.set_index(["date", "expiry"]).rename(columns={"strike": "Strike\nPrice"}).to_excel(merged)
    merged.seek(0)
    years = (rows["expiry"] - rows["date"]).dt.days / 365
    for source in [
        tmp_path,
        merged,
        rows.assign(ticker="ABC US " + rows["strike"].astype(str)),
        rows.assign(days=rows["expiry"] - rows["date"]).drop(columns="expiry"),
        rows.assign(maturity=years.round(5)).drop(columns="expiry"),
    ]:
        pd.testing.assert_frame_equal(
            read_market(quotes=source).quotes, read_market(quotes=rows).quotes
        )
