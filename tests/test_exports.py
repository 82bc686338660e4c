"""What tills and shops export: order lines, several stores, gaps, and periods in pieces."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import nrm

pytestmark = pytest.mark.filterwarnings("error")  # a report that no test expects is a fault

STORES = """date,shop,item,price,qty
2025-05-05,Quay,jam,4,6 | 2025-05-05,Hill,jam,4,6 | 2025-05-05,{all},jam,4,12
2025-05-12,Quay,jam,5,3 | 2025-05-12,Hill,jam,6,1 | 2025-05-12,{all},jam,5.25,4"""
GAP = "day,item,price,qty | 1,a,2,9 | 1,b,4,6 | 2,a,2,5 | 3,a,3,2 | 3,b,5,3"


@pytest.fixture
def read(tmp_path):
    def read(rows, **options):
        (path := tmp_path / "till.csv").write_text(rows.replace(" | ", "\n"), "utf-8")
        return nrm.read_sales(path, **options)

    return read


def days(history):
    return history.dates.astype("datetime64[D]").astype(str).tolist()


@pytest.mark.parametrize(("every", "span"), [("day", "D"), ("week", "W"), ("month", "M")])
@pytest.mark.parametrize("money", [{"price": "Each"}, {"revenue": "Line"}])
def test_order_lines_add_up_as_in_pandas(read, every, span, money):
    rng = np.random.default_rng(0)
    n = 3000
    minutes = pd.to_timedelta(rng.integers(0, 70 * 24 * 60, n), "min")
    lines = pd.DataFrame({"When": pd.Timestamp("2024-12-10") + minutes})
    lines["Code"] = rng.choice(["007", "b", "c"], n)
    lines["Land"] = rng.choice(["UK", "IE"], n, p=[0.9, 0.1])
    lines["Qty"] = rng.choice([-1, 3, 4, 9], n, p=[0.04, 0.32, 0.32, 0.32])
    lines["Each"] = rng.choice([1.25, 1.5, 2.0], n)
    lines["Line"] = lines.Qty * lines.Each
    text = lines.to_csv(index=False, date_format="%m/%d/%Y %I:%M %p")
    options = {"where": {"land": "uk"}, "products": ["c", "007"], "every": every, **money}
    with pytest.warns(UserWarning, match="same as an earlier row|Part of a"):
        history = read(text, period="When", product="Code", **options)

    kept = lines[lines.Land == "UK"]
    sums = kept.groupby([kept.When.dt.to_period(span), "Code"])[["Qty", "Line"]].sum().unstack()
    assert history.periods == list(sums.index.start_time)
    assert_allclose(history.sales, sums.Qty[["c", "007"]])
    assert_allclose(history.sales * history.prices, sums.Line[["c", "007"]])


def test_refunds_in_brackets_and_the_shops_own_clock(read):
    rows = """date,item,qty,net
    2025-03-01 09:00 -0500,a,3,$9.00 | 2025-03-01 23:30 -0500,a,-1,($3.00)
    2025-03-02 00:30 -0500,a,2,$7.00 | 2025-03-02 10:00 -0500,a,1-,3.50-"""
    history = read(rows, revenue="net", every="day")
    assert days(history) == ["2025-03-01", "2025-03-02"]
    assert (history.sales.tolist(), history.prices.tolist()) == ([[2], [1]], [[3], [3.5]])


def test_more_returns_than_sales_count_as_none(read):
    with pytest.warns(UserWarning, match="'a' in period 2025-03-02.*leaves 4 returns"):
        history = read("date,item,price,qty | 2025-03-01,a,2,9 | 2025-03-02,a,2,-4", every="day")
    assert history.sales.tolist() == [[9], [0]]


def test_each_booking_is_one_unit_and_a_day_without_any_can_be_zero(read):
    rows = "date,price | 2025-03-01,80 | 2025-03-01,80 | 2025-03-01,110 | 2025-03-03,70"
    history = read(rows, units=1, products=["suite"])
    assert history.products == ("suite",)
    assert (history.sales.tolist(), history.prices.tolist()) == ([[3], [1]], [[90], [70]])
    with pytest.warns(UserWarning, match="left out 1 day with no row"):
        assert len(read(rows, units=1, every="day")) == 2
    with pytest.warns(UserWarning, match="count as zero sales, the first being 2025-03-02"):
        history = read(rows, units=1, every="day", missing="zero")
    assert (history.sales.tolist(), history.prices[1, 0]) == ([[3], [0], [1]], 90)


def test_a_short_last_week_is_reported(read):
    rows = "date,price,qty" + "".join(f" | 2025-06-{day:02},2,1" for day in range(2, 19))
    with pytest.warns(UserWarning, match=": the last week has no row after 2025-06-18"):
        assert read(rows, every="week").sales.tolist() == [[7], [7], [3]]


@pytest.mark.parametrize(
    ("header", "labels", "starts"),
    [
        ("year,month", ["2023,12", "2024,1", "2024,12"], ["2023-12-01", "2024-01-01"]),
        ("Month,Year", ["Dec,23", "January,24", "Dec,24"], ["2023-12-01", "2024-01-01"]),
        ("order year,week", ["2023,52", "2024,1", "2024,52"], ["2023-12-25", "2024-01-01"]),
        ("year,quarter", ["2023,Q4", "2024,Q1", "2024,Q4"], ["2023-10-01", "2024-01-01"]),
        ("year,month,day", ["2023,12,31", "2024,1,1", "2024,2,1"], ["2023-12-31", "2024-01-01"]),
        ("date,week", ["2023-12-31,52", "2024-01-01,1", "2024-02-01,5"], ["2023-12-31"]),
        ("date", ["20231231", "20240101", "20240201"], ["2023-12-31", "2024-01-01"]),
    ],
)
def test_a_period_in_pieces_is_put_together(read, header, labels, starts):
    rows = [f"{label},a,{k + 1},5" for k, label in enumerate(labels)]
    history = read(" | ".join([f"{header},item,price,qty", *rows[::-1]]))
    assert history.prices[:, 0].tolist() == [1, 2, 3]
    assert days(history)[: len(starts)] == starts


def test_a_year_that_is_no_part_of_the_period_is_left_alone(read):
    vintages = (
        "week,year,item,price,qty | 1,2015,a,9,2 | 1,2012,b,8,3 | 2,2015,a,9,1 | 2,2012,b,8,4"
    )
    assert read(vintages).periods == [1, 2]
    counted_on = "year,week,item,price,qty | 2023,52,a,1,1 | 2024,53,a,2,1"
    assert read(counted_on).periods == [52, 53]


@pytest.mark.parametrize("year", ["fiscal year", "vuosi"])
def test_pieces_that_may_not_be_the_calendars_are_refused_by_name(read, year):
    rows = f"{year},month,item,price,qty | 2024,12,a,1,1 | 2025,1,a,2,1"
    with pytest.raises(nrm.FileError, match=rf"period=\['{year}', 'month'\]"):
        read(rows)
    history = read(rows, period=[year, "month"])
    assert (history.prices.tolist(), history.dates) == ([[1], [2]], None)


def test_rows_that_clash_by_store_name_the_column(read):
    with pytest.raises(nrm.FileError, match=r"differ in \['shop'\].*where="):
        read(STORES.format(all="Company"))
    rows = STORES.format(all="All shops")
    assert read(rows, where={"shop": "Quay"}).sales.tolist() == [[6], [3]]
    both = read(rows, where={"shop": ["Quay", "Hill"]}, duplicates="sum")
    assert (both.sales.tolist(), both.prices.tolist()) == ([[12], [4]], [[4], [5.25]])
    assert read(rows, where={"qty": lambda qty: qty in (12, 4)}).sales.tolist() == [[12], [4]]


@pytest.mark.parametrize("total", ["All shops", "Company"])
@pytest.mark.parametrize("adding", [{"duplicates": "sum"}, {"every": "week"}])
def test_a_total_among_the_stores_is_never_counted_twice(read, total, adding):
    with pytest.raises(nrm.FileError, match=f"'{total}' in column 'shop'.*twice.*where="):
        read(STORES.format(all=total), **adding)


@pytest.mark.parametrize(
    ("rows", "right", "wrong"),
    [
        ("date,item,price,qty | 2025-03-01 09:05,a,2,1 | 2025-03-01 11:40,b,2,4", "every=", "drop"),
        ("date,item,price,qty | 2025-03-01,a,2,3 | 2025-03-01,a,2,-1", "every=", "duplicates"),
        ("week,item,price,qty | 1,a,2,3 | 1,a,2,-1", 'duplicates="sum"', "every"),
        ("date,item,takings total,qty | 2025-03-01,a,6,3", "Candidates: ['takings total']", "nrm."),
        ("date,item,price | 2025-03-01,a,6", "units=1", "header}"),
        ("week,ItemCode,price,qty | 1,a,2,3 | 2,b,2,3", "product='ItemCode'", "duplicates"),
        ("SoldDate,item,price,qty | 2025-03-01,a,6,3", "period='SoldDate'", "header}"),
        (GAP, 'missing="zero"', "drop"),
    ],
)
def test_an_error_suggests_only_what_suits_the_file(read, rows, right, wrong):
    with pytest.raises(nrm.FileError) as refusal:
        read(rows)
    advice = str(refusal.value).partition("till.csv")[2]
    assert right in advice
    assert wrong not in advice


def test_a_gap_can_be_zero_or_skipped_or_dropped(read):
    zero = read(GAP, missing="zero")
    assert (zero.sales[:, 1].tolist(), zero.prices[:, 1].tolist()) == ([6, 0, 3], [4, 4, 5])
    assert_array_equal(read(GAP, missing="skip").sales, [[9, 6], [5, nan], [2, 3]])
    with pytest.warns(UserWarning, match="1 period of 3, the first being 2, because of 'b'"):
        assert read(GAP, missing="drop").periods == [1, 3]


@pytest.mark.parametrize("missing", ["error", "drop", "zero", "skip"])
def test_a_late_or_withdrawn_product_costs_the_others_nothing(read, missing):
    rows = "week,item,price,qty" + "".join(f" | {week},a,2,{week}" for week in range(1, 6))
    with pytest.warns(UserWarning, match=r"not on offer: \['late', 'old'\]"):
        history = read(rows + " | 5,late,7,9 | 1,old,3,4 | 2,old,4,2", missing=missing)
    assert_array_equal(history.sales.T, [[1, 2, 3, 4, 5], [*[nan] * 4, 9], [4, 2, *[nan] * 3]])
    assert history.prices.T.tolist() == [[2] * 5, [7] * 5, [3, 4, 4, 4, 4]]


def test_a_slow_seller_is_not_taken_to_be_withdrawn(read):
    history = read(GAP + " | 4,a,3,1 | 5,a,3,1", missing="zero")
    assert history.sales[:, 1].tolist() == [6, 0, 3, 0, 0]


@pytest.mark.parametrize(
    ("extra", "report"),
    [
        ("Total,,,9", "totals row: row 6"),
        (",Grand total,,9", "totals row: row 6"),
        (",,,9", "totals row: row 6"),
        ("1,All items,2.2,5 | 2,All items,3.5,4", "totals row: row 6 and 1 more"),
        ("3,a,0,0 | 3,b,0,0", "closed.*row 6 and 1 more"),
        ("week,item,price,qty", "header again: row 6"),
    ],
)
def test_rows_that_are_no_sales_are_left_out_and_reported(read, extra, report):
    with pytest.warns(UserWarning, match=report):
        history = read("week,item,price,qty | 1,a,2,4 | 1,b,3,1 | 2,a,3,2 | 2,b,4,2 | " + extra)
    assert (history.products, history.sales.tolist()) == (("a", "b"), [[4, 1], [2, 2]])


def test_a_product_may_be_called_total(read):
    assert read("week,item,price,qty | 1,Total,2,4 | 1,b,3,1").products == ("b", "Total")


def test_spreadsheet_date_numbers(read):
    with pytest.warns(UserWarning, match="45658 is read as 2025-01-01"):
        history = read("date,price,qty | 45658,2,1 | 45689,3,1")
    assert history.periods == [pd.Timestamp("2025-01-01"), pd.Timestamp("2025-02-01")]
    with pytest.warns(UserWarning, match="spreadsheet date numbers"):
        assert days(read("period,price,qty | 45658,2,1 | 45659,3,1"))[1] == "2025-01-02"


def test_a_slip_in_a_name_or_a_blank_is_reported(read):
    rows = "date,item,price,qty | 2025-03-01,tea,２．５,4 | 2025-03-01,tea.,2.5,1"
    with pytest.warns(UserWarning, match="'tea' and 'tea.' count as two products"):
        assert read(rows).prices.tolist() == [[2.5, 2.5]]
    with pytest.warns(UserWarning, match=r"left out \['ｔｅａ'\]"):
        assert read(rows.replace("tea.", "ｔｅａ"), products=["tea"]).sales.tolist() == [[4]]
    blank = rows.replace("tea.,2.5,1", "tea,2.5,")
    with pytest.raises(nrm.FileError, match=r"where=\{'qty': math.isfinite\}"):
        read(blank, every="day")
    with pytest.warns(UserWarning, match="blank units count as 0, in row 3"):
        assert read(blank, every="day", missing="zero").sales.tolist() == [[4]]
    with pytest.raises(nrm.FileError, match="line 3: a NUL"):
        read(rows.replace("tea.", "tea\0"))


def test_covariates_follow_their_rows(read):
    rows = """day,item,price,qty,Display,frost
    1,a,2,9,yes,-2.5 | 1,b,4,6,no,-2.5 | 2,a,2,5,no,1 | 3,a,3,2,no,0 | 3,b,5,3,yes,0"""
    history = read(rows, covariates=["display", "frost"], missing="zero", products=["b", "a"])
    assert history.covariates["display"].tolist() == [[0, 1], [0, 0], [1, 0]]
    assert history.covariates["frost"].tolist() == [[-2.5, -2.5], [1, 1], [0, 0]]
    wide = "price_a,units_a,price_b,units_b,ad_a,ad_b,rain | 1,2,3,4,1,0,7"
    history = read(wide, covariates=["ad", "rain"], products=["b", "a"])
    assert [values.tolist() for values in history.covariates.values()] == [[[0, 1]], [[7, 7]]]


def test_a_busy_day_does_not_tilt_a_weeks_covariate(read):
    rows = "date,price,qty,ad | 2025-06-02,2,5,1 | 2025-06-02,2,9,1 | 2025-06-08,2,1,0"
    assert read(rows, covariates=["ad"], every="week", products="a").covariates["ad"] == 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"item": "A1"}}, "no row has 'A1' in column 'item', only"),
        ({"where": {"iten": "a"}}, "no column 'iten'.*did you mean 'item'"),
        ({"where": {"price": lambda price: price > 9}}, "leaves no row"),
        ({"products": ["a", "c"]}, "no row has 'c'"),
        ({"products": ["a", "a"]}, "distinct"),
        ({"every": "week"}, "is no date"),
        ({"every": "weak"}, "did you mean 'week'"),
        ({"every": "day", "duplicates": "last"}, "add rows up"),
        ({"price": "price", "revenue": "price"}, "not both"),
        ({"covariates": ["item"]}, "is not a number"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(GAP, **options)


def proposed(read, rows, **options):
    """The arguments of the call that the error proposes, after the file."""
    with pytest.raises(nrm.FileError) as refusal:
        read(rows, **options)
    call = str(refusal.value).splitlines()[-1].strip()
    assert call.startswith("nrm.read_sales(")
    return eval(call.replace("nrm.read_sales", "f"), {"f": lambda path, **arguments: arguments})


CUPS = """date,item,cup,till,qty,total
2025-05-05,mocha,short,A,6,24 | 2025-05-05,mocha,tall,A,1,6 | 2025-05-05,scone,,B,2,5
2025-05-12,mocha,short,B,2,8 | 2025-05-12,mocha,tall,A,7,42 | 2025-05-12,scone,,B,4,10"""


def test_several_columns_can_name_a_product(read):
    history = read(CUPS, product=["item", "cup"], revenue="total", every="week")
    assert history.products == ("mocha / short", "mocha / tall", "scone")
    assert history.prices.tolist() == [[4, 6, 2.5]] * 2
    assert history.sales.tolist() == [[6, 1, 2], [2, 7, 4]]
    tall = read(CUPS, product=["item", "cup"], revenue="total", products=["Mocha Tall"])
    assert tall.sales.tolist() == [[1], [7]]
    with pytest.warns(UserWarning, match=r"product=\['item', 'cup'\] keeps them apart"):
        read(CUPS, revenue="total", every="week")
    assert proposed(read, CUPS)["product"] == ["item", "cup"]


@pytest.mark.parametrize(
    ("rows", "arguments"),
    [
        (
            "date,sku,item title,qty,price | 2025-05-05,,pin,1,2 | 2025-05-12,,pin,3,2",
            {"product": "item title"},
        ),
        (
            "Time Zone,Sold Date,Price Band,qty,Amount | CET,2025-05-05,low,3,6",
            {"period": "Sold Date", "revenue": "Amount"},
        ),
        (
            "Report,,, | Sold Date,Item Name,Amount,Units Sold | 2025-05-05,a,6,3"
            " | 2025-05-06,a,4,2 | 2025-05-07,a,6,3",
            dict(period="Sold Date", product="Item Name", revenue="Amount", units="Units Sold"),
        ),
        (
            "day,qty,item price | 1,1,4 | 2,3,12 | 3,2,7 | 4,1,4",
            {"revenue": "item price"},
        ),
    ],
)
def test_a_proposed_column_has_contents_that_suit_it(read, rows, arguments):
    assert proposed(read, rows) == arguments


def test_a_proposal_guesses_nothing_that_only_the_user_knows(read):
    ambiguous = "Sale Date,price,qty | 02/03/2025,2,1 | 03/02/2025,2,1"
    with pytest.raises(nrm.FileError, match="With period='Sale Date', this remains.*dayfirst"):
        read(ambiguous)
    days = pd.date_range("2025-01-01", periods=40).strftime(" | %Y-%m-%d,2,5")
    one_error = "Sale Date,price,qty" + "".join(days) + " | 2025-01-09,3,5"
    with pytest.raises(nrm.FileError, match="With period='Sale Date', this remains.*duplicate"):
        read(one_error)


def test_one_column_cannot_have_two_roles(read):
    with pytest.raises(nrm.FileError, match="'sales' cannot have two roles"):
        read("day,sales,n | 1,8,2", revenue="sales", units="sales")


def test_each_column_has_its_own_decimal_mark(read):
    rows = 'day,qty,total | 1,"1,5",$6.00 | 2,"2,0","$1,200.50"'
    for decimal in None, ".":
        history = read(rows, revenue="total", decimal=decimal)
        assert (history.sales.tolist(), history.prices.tolist()) == ([[1.5], [2]], [[4], [600.25]])
    with pytest.raises(nrm.FileError, match="'1.200'.*two ways"):
        read("day;price;qty;rain | 1;2,5;1.200;0.5", covariates="rain")
    with pytest.raises(nrm.FileError, match="'1.200'.*two ways"):
        read("day;price;qty;cost | 1;2;3;1.200", where={"cost": lambda cost: cost > 0})


ORDERS = """Order,State,date,item,qty,price,Line discount
7,paid,2025-05-05,hat,2,10,4 | 7,,,pin,3,2, | 8,void,2025-05-06,hat,1,10,0 | 8,,,pin,9,2,0
9,paid,2025-05-07,hat,-1,10,-2 | 9,,,pin,1,2,-0.5"""


def test_later_lines_follow_their_order_and_a_discount_comes_off_the_revenue(read):
    options = {"where": {"State": "paid"}, "every": "week"}
    with pytest.warns(UserWarning, match="from the order's first line, in row 3 and 2 more"):
        history = read(ORDERS, discount="Line discount", **options)
    assert history.sales.tolist() == [[2 - 1, 3 + 1]]
    assert history.prices.tolist() == [[(20 - 4) - (10 - 2), (6 + 2 - 0.5) / 4]]
    with pytest.warns(UserWarning, match="first line|blank in 'State': row 8"):
        footed = read(f"{ORDERS} | Total,,,,15,,", discount="Line discount", **options)
    assert_array_equal(footed.sales, history.sales)
    with pytest.warns(UserWarning, match="'Line discount' is not taken off the prices"):
        undiscounted = read("date,qty,price,Line discount | 2025-05-05,2,10,4", every="day")
    assert undiscounted.prices.tolist() == [[10]]
    with pytest.raises(nrm.FileError, match="row 2: .*discount more than"):
        read(ORDERS.replace("10,4", "10,40"), discount="Line discount", **options)


def test_a_discount_that_is_already_off_the_total_is_not_proposed(read):
    rows = "date,item,qty,total,line discount | 2025-05-05,a,1,10,0 | 2025-05-05,a,2,15.8,4.2"
    assert "discount" not in proposed(read, rows)
    assert proposed(read, rows.replace("15.8", "20"))["discount"] == "line discount"


@pytest.mark.parametrize(
    ("rows", "options", "report", "units"),
    [
        ("1,2,4,a | 1,2,3, | 2,2,5,a", {"where": {"x": "a"}}, "blank in 'x': row 3", [4, 5]),
        ("1,2,4,1 | 1,2,3,n/a", {"where": {"x": lambda x: x > 0}}, "blank in 'x': row 3", [4]),
        ("1,2,4,a | 2,2,9,a | 2,,1,a", {"missing": "skip"}, "skipped 10 units.*row 4", [4]),
    ],
)
def test_what_is_left_out_is_counted(read, rows, options, report, units):
    with pytest.warns(UserWarning, match=report):
        history = read(f"day,price,qty,x | {rows}", duplicates="sum", **options)
    assert history.sales[:, 0].tolist() == units


@pytest.mark.parametrize(
    ("header", "values", "report"),
    [
        ("Status", ("Sent", "Canceled"), "count as sales.*row 3$"),
        ("Currency", ("EUR", "SEK"), "count as one currency"),
    ],
)
def test_rows_that_should_not_be_added_up_are_reported(read, header, values, report):
    rows = "day,item,price,qty,{} | 1,a,2,4,{} | 1,a,2,3,{} | 2,a,2,5,{}"
    with pytest.warns(UserWarning, match=f"{values[1]}.*{report}"):
        read(rows.format(header, *values, values[0]), duplicates="sum")


@pytest.mark.parametrize("every", [None, "day"])
def test_long_dates_with_the_name_of_a_zone(read, every):
    rows = 'date,price,qty | "Fri, 5 Sept, 2025, 11:45 pm AEST",2,1 | "6 Sept, 2025, 0:15 CST",2,1'
    assert days(read(rows, every=every)) == ["2025-09-05", "2025-09-06"]


def test_a_mistyped_year_is_named(read):
    rows = "date,price,qty" + "".join(f" | 2025-06-{day:02},2,1" for day in range(2, 19))
    for year, every in ("2205", "day"), ("2205", None), ("2005", "week"):
        with pytest.raises(nrm.FileError, match=f"row 5: {year}-06-05 is far from all other"):
            read(rows.replace("2025-06-05", f"{year}-06-05"), every=every, missing="zero")
    with pytest.warns(UserWarning, match="2026-06-05 is far from .*row 5|days with no row"):
        assert len(read(rows.replace("2025-06-05", "2026-06-05"), every="day")) == 17


@pytest.mark.parametrize("labels", [("2021-W00", "2021-W01"), ("2021-W52", "2021-W53")])
def test_weeks_that_the_iso_calendar_lacks_get_no_dates(read, labels):
    history = read("week,price,qty | {1},2,1 | {0},3,1".format(*labels))
    assert (history.periods, history.dates) == (list(labels), None)


@pytest.mark.parametrize(
    ("labels", "units"),
    [
        (("2025-03-03", "2025-03-10", "2025-03-24"), [1, 2, 0, 3]),
        (("10", "12", "16"), [1, 2, 0, 3]),
        (("2025-03-03", "2025-03-10", "2025-03-20"), [1, 2, 3]),
        (("2025-07-01", "2025-08-01", "2025-09-01"), [1, 2, 3]),
        (("202451", "202452", "202501"), [1, 2, 3]),
    ],
)
def test_empty_periods_are_put_back_only_among_equal_steps(read, labels, units):
    rows = "period,price,qty | {},2,1 | {},2,2 | {},2,3".format(*labels)
    with pytest.warns(UserWarning, match="count as zero sales") if 0 in units else nullcontext():
        history = read(rows, missing="zero")
    assert history.sales[:, 0].tolist() == units
    assert str(history.periods[-1]).startswith(labels[-1])
