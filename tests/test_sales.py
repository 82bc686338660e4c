import io

import numpy as np
import pandas as pd
import pytest

import nrm
from nrm_extras.files import table

CLEAN = """period,product,price,units
2024-01-30,café,1.5,1200
2024-01-30,tea,2.25,7
2024-02-01,café,1.75,1100
2024-02-01,tea,2.5,6
2024-12-02,café,2,900
2024-12-02,tea,2,9
"""
HEADER, *ROWS = CLEAN.splitlines()


def dated(*spellings):
    text = CLEAN
    for old, new in zip(("2024-01-30", "2024-02-01", "2024-12-02"), spellings, strict=True):
        text = text.replace(old, new)
    return text


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "sales.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return nrm.read_sales(path, **options)

    return read


def is_clean(history):
    return (history.products, history.prices.tolist(), history.sales.tolist()) == (
        ("café", "tea"),
        [[1.5, 2.25], [1.75, 2.5], [2, 2]],
        [[1200, 7], [1100, 6], [900, 9]],
    )


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\n\n", "\n,,,\n", ",\n")),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace(",", ";")
        .replace("1.5", "1,50 €")
        .replace(".", ",")
        .replace("1200", "1\xa0200"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("1.5", "$1.50").replace("1200", '"1,200"'),
        CLEAN.replace(HEADER, " Period,PRODUCT , Price,Units"),
        "Sales, by price; 2024\n\n" + CLEAN,
        "\n".join([HEADER, *ROWS[::-1]]),
        dated("1/30/24", "02/01/24", "12/2/24"),
        dated("30.01.2024", "1.2.2024", "02.12.2024"),
        dated("30 Jan 2024", '"February 1, 2024"', "02-Dec-24"),
        dated("2024/1/30", "2024-02-01 00:00:00", "2024-12-02T00:00Z"),
        dated("Oct-23", "Feb-24", "Apr-24"),
        dated("week 2", "Week 9", "week 10"),
        dated("2023-W52", "2024-W01", "2024-W10"),
        dated("2", "9", "10"),
        "price_café,Units tea,units_café,price_tea\n1.5,7,1200,2.25\n1.75,6,1100,2.5\n2,9,900,2",
    ],
    ids=lambda content: repr(content)[:40],
)
def test_the_same_history_however_it_was_saved(read, content):
    assert is_clean(read(content))


def test_workbooks_and_frames(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN), parse_dates=["period"])
    with pd.ExcelWriter(path := tmp_path / "sales.xlsx") as book:
        pd.DataFrame({"about": ["notes"]}).to_excel(book, sheet_name="cover")
        frame.to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)
    for source in (path, frame, frame.set_index(["period", "product"])):
        assert is_clean(nrm.read_sales(source))
    with pytest.raises(nrm.FileError, match=r"\['cover', 'data'\] with sheet="):
        nrm.read_sales(path, sheet="other")


def test_columns_can_be_named(read):
    assert is_clean(
        read(CLEAN.replace(HEADER, "t,id,p,q"), period="t", product="id", price="p", units="q")
    )
    wide = "t,b,a,B2,A2\n3,2,2,9,900\n1,2.25,1.5,7,1200\n2,2.5,1.75,6,1100"
    assert is_clean(
        read(wide, period="t", price={"café": "a", "tea": "b"}, units={"tea": "B2", "café": "A2"})
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "2024-02-01,tea,2.6,6", "row 8: a duplicate of 'tea'.*row 5.*duplicates="),
        ("Title\n\n" + CLEAN.replace("2.5", ""), "row 7: no price for 'tea'.*missing="),
        (CLEAN.replace(ROWS[3] + "\n", ""), "row 4: there is no row for 'tea'"),
        (CLEAN.replace("1100", "lots"), "row 4: 'lots' in column 'units' is not a number"),
        (CLEAN.replace("1100", "-3"), "row 4: .*negative"),
        (CLEAN.replace("1100", "1,100"), "row 4: more cells"),
        (CLEAN.replace("1100", "1,100,000"), "row 4: more cells"),
        (CLEAN.replace("1100", '"1100'), "row 4: a quote"),
        (CLEAN.replace("1100", '"1100') + CLEAN * 1000, "row 4: a quote"),
        (CLEAN.replace("2.5", '"2,5"'), "row 5: .*decimal="),
        (CLEAN.replace("1.5", "$1.5").replace("2.5", "€2.5"), "row 5: .*not in \\$"),
        ("period;product;price;units\n1;a;2;1.200", "row 2: .*two ways.*decimal="),
        (dated("1/3/24", "2/1/24", "12/2/24"), "row 2: .*dayfirst="),
        (dated("24/01/30", "24/02/01", "24/02/02"), "date_format"),
        (dated("2024-01-30", "2024-02-31", "2024-12-02"), "row 4: .*not a date"),
        (CLEAN + "Later,tea,1,1", "row 8: 'Later'"),
        (CLEAN.replace("tea,2,", "Tea,2,"), "row 7: .*case"),
        (CLEAN.replace("price", "prize"), "no column 'price'.*Candidates: .'prize'"),
        ("price_a,units_a,price_b\n1,2,3", "units_b"),
        (CLEAN.replace("café", "кофе").encode("cp1251"), "line 2: .*encoding="),
        ("week,item,price,qty\n1,,2,3", "column for the product is empty"),
        (HEADER, "no rows"),
        ("", "no rows|not a readable"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
    ],
    ids=lambda value: repr(value)[-40:],
)
def test_what_is_ambiguous_is_refused_with_its_row(read, content, message):
    with pytest.raises(nrm.FileError, match=f"sales.csv.*({message})"):
        read(content)


def test_an_argument_settles_it(read):
    assert is_clean(read(dated("1/3/24", "2/1/24", "12/2/24"), dayfirst=False))
    assert is_clean(read(dated("24/01/30", "24/02/01", "24/02/02"), date_format="%y/%m/%d"))
    assert (
        "кофе" in read(CLEAN.replace("café", "кофе").encode("cp1251"), encoding="cp1251").products
    )
    twice = CLEAN + "2024-02-01,tea,3,4"
    with pytest.warns(UserWarning, match="left out 1 conflicting row"):
        assert is_clean(read(twice, duplicates="first"))
        assert read(twice, duplicates="last").prices[1, 1] == 3
    summed = read(twice, duplicates="sum")
    assert (summed.prices[1, 1], summed.sales[1, 1]) == pytest.approx((2.7, 10))
    for content, options in (
        (twice, {"duplicates": "drop"}),
        (CLEAN.replace("2.5", ""), {"missing": "drop"}),
    ):
        with pytest.warns(UserWarning, match="dropped 1 period of 3, the first being 2024-02-01"):
            assert read(content, **options).sales.tolist() == [[1200, 7], [900, 9]]
    with pytest.warns(UserWarning, match="1 exact repeats"):
        assert is_clean(read(CLEAN + ROWS[0]))


def test_names_stay_text(read, tmp_path):
    names = ("007", "=A1", "NA")
    history = read(HEADER + "".join(f"\n1,{name},1,1" for name in names))
    assert history.products == names
    nrm.write_table(pd.DataFrame({"@x": [-1.0, 2, 3]}, names), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text(
        "utf-8-sig"
    ) == "index,'@x\n007,-1.0\n'=A1,2.0\nNA,3.0\n"


def test_limits(read, monkeypatch):
    products = np.arange(1001)
    with pytest.raises(nrm.FileError, match="1001 products, over the limit"):
        nrm.read_sales(pd.DataFrame({"period": 1, "product": products, "price": 1, "units": 1}))
    monkeypatch.setattr(table, "MAX_BYTES", 100)
    with pytest.raises(nrm.FileError, match="over the limit"):
        read(CLEAN)


def test_the_limit_on_cells_is_exact_and_comes_before_the_rows_are_parsed(
    read, monkeypatch, tmp_path
):
    pd.read_csv(io.StringIO(CLEAN)).to_excel(path := tmp_path / "sales.xlsx", index=False)
    monkeypatch.setattr(table, "MAX_CELLS", 24)
    assert is_clean(read(CLEAN)) and is_clean(nrm.read_sales(path))
    monkeypatch.setattr(table, "MAX_CELLS", 23)
    monkeypatch.setattr(table.pd, "read_csv", None)
    monkeypatch.setattr(table, "islice", None)
    for source in tmp_path / "sales.csv", path:
        with pytest.raises(nrm.FileError, match="over the limit of 23 cells"):
            nrm.read_sales(source)


@pytest.mark.parametrize("title", ["", "note", "note,,,", "key,value", "one,two,three"])
def test_a_header_that_is_missing_or_too_far_down_is_named_as_the_cause(read, title):
    with pytest.raises(nrm.FileError, match="found no header: one of the first 100 rows"):
        read(f"{title}\n" * 120 + CLEAN if title else "\n".join(ROWS))


def test_names_that_differ_in_case_can_be_one_product_or_two(read):
    content = CLEAN + "2024-12-02,TEA,2,1"
    with pytest.raises(nrm.FileError, match="row 8: 'TEA'.*from 'tea'.*products=.*'Tea'"):
        read(content)
    assert read(content, products=["Tea"], duplicates="sum").sales.tolist() == [[7], [6], [10]]
    with pytest.warns(UserWarning, match="not on offer"):
        assert read(content, products=["tea", "TEA"]).sales[-1].tolist() == [9, 1]


def test_a_third_spelling_is_offered_for_a_name_that_has_only_two_cases(read):
    content = "week,item,price,qty\n1,x1,2,3\n2,X1,2,4"
    with pytest.raises(nrm.FileError, match="third spelling such as 'X1_'"):
        read(content)
    assert read(content, products=["X1_"]).sales.tolist() == [[3], [4]]


def test_a_stray_comma_under_unusual_headers_is_named_as_a_cause(read):
    with pytest.raises(nrm.FileError, match="row 3: more cells.*quote any value that holds ','"):
        read("Sold,Dish,Each,Count\n2025-05-05,pie,2,3\n2025-05-06,pie, hot,2,3")


def mixed_dates(tmp_path, days, spelling, convert):
    """A workbook with true dates where `convert` gives one, and with text elsewhere."""
    cells = [convert(day) or day.strftime(spelling) for day in days]
    frame = pd.DataFrame({"date": pd.Series(cells, dtype=object), "price": 2, "qty": 1})
    frame.to_excel(path := tmp_path / "mixed.xlsx", index=False)
    return path


def swapped(day):
    return day.day <= 12 and day.replace(month=day.day, day=day.month)


@pytest.mark.parametrize("spelling", ["%m/%d/%Y", "%d.%m.%y", "%d/%m/%Y %H:%M"])
@pytest.mark.parametrize("span", [("2025-03-08", "2025-03-20"), ("2025-01-01", "2025-12-31")])
@pytest.mark.parametrize("options", [{}, {"every": "week"}])
def test_dates_that_a_spreadsheet_half_converted_are_refused(tmp_path, spelling, span, options):
    path = mixed_dates(tmp_path, pd.date_range(*span), spelling, swapped)
    with pytest.raises(nrm.FileError, match=r": '2025-.*mix of true dates and text"):
        nrm.read_sales(path, **options)


def test_other_mixes_of_dates_are_read_with_a_warning_if_they_may_be_swapped(tmp_path, recwarn):
    days = pd.date_range("2025-03-08", "2025-03-20")
    path = mixed_dates(tmp_path, days, "%d/%m/%Y", lambda day: day.day <= 12 and day)
    assert nrm.read_sales(path).periods == list(days) and not recwarn
    days = pd.date_range("2025-01-01", "2025-12-31")
    path = mixed_dates(tmp_path, days, "%d/%m/%Y", lambda day: day.day != 25 and day)
    with pytest.warns(UserWarning, match="mix of true dates and text"):
        assert nrm.read_sales(path).periods == list(days)


def test_a_table_is_written_only_under_a_name_that_suits_csv(tmp_path):
    frame = pd.DataFrame({"price": [2.5]})
    for name in "t.xlsx", "t.XLS", "t.tsv", "t.json", "t.parquet", "t.ods", "t.json.gz":
        with pytest.raises(ValueError, match="end the file's name in .csv"):
            nrm.write_table(frame, tmp_path / name)
    assert not list(tmp_path.iterdir())
    for name in "t.CSV", "t.txt", "t", "t.2026-01-05", "t.v2", "t.out", "t.csv.gz":
        nrm.write_table(frame, tmp_path / name)
        assert pd.read_csv(tmp_path / name).equals(frame)
