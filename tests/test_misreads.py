"""Tables that are not what they seem. Each is read rightly, or the reader names the cause."""

import numpy as np
import pandas as pd
import pytest

import nrm

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(Part of a|with no row|an earlier row|nothing sold)"),
    pytest.mark.filterwarnings("error:(?!.*(Part of a|with no row|an earlier row|nothing sold))"),
]

MONDAYS = pd.date_range("2024-11-04", periods=16, freq="7D")


def level(dates):
    return pd.DataFrame({"date": dates, "price": 2, "units": 10})


@pytest.mark.parametrize(
    "labels",
    [MONDAYS, MONDAYS.strftime("%d/%m/%Y"), MONDAYS.strftime("%G-W%V"), range(101, 117)],
    ids=["dates", "text", "weeks", "numbers"],
)
def test_a_wide_table_that_runs_backwards_names_its_column_of_periods(labels):
    frame = pd.DataFrame({"Week of": labels, "price_jam": range(1, 17), "units_jam": 5})
    frame["visitors"] = range(40_016, 40_000, -1)  # like a spreadsheet's dates, and falling
    assert nrm.read_sales(frame).prices[-1] == 16
    with pytest.warns(UserWarning, match="period='Week of' sorts them"):
        nrm.read_sales(frame[::-1])
    assert nrm.read_sales(frame[::-1], period="Week of").prices[-1] == 16


def test_numbered_periods_that_disagree_with_their_dates_are_reported():
    frame = pd.DataFrame({"period": range(16, 0, -1), "Ending": MONDAYS, "price": 2, "units": 5})
    frame = pd.concat([frame.assign(item="jam"), frame.assign(item="tea")])
    with pytest.warns(UserWarning, match="period='Ending' sorts them"):
        nrm.read_sales(frame)


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("yearweek", MONDAYS.strftime("%G-%V")),
        ("Woche", MONDAYS.strftime("%G%V")),
        ("", ["", *MONDAYS[1:].strftime("%d %b %Y")]),
        ("Ending", MONDAYS[[0, *range(15)]]),
    ],
    ids=["weeks like months", "weeks as numbers", "a blank", "a repeat"],
)
def test_awkward_labels_that_run_backwards_are_reported(header, labels):
    frame = pd.DataFrame({header: labels, "price_jam": 2, "units_jam": 5})
    assert len(nrm.read_sales(frame)) == 16
    with pytest.warns(UserWarning, match=f"period='{header}' sorts them"):
        nrm.read_sales(frame[::-1])


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("Week no", MONDAYS.strftime("%V")),
        ("Week no", MONDAYS.strftime("W%V")),
        ("Week no", [52, 1]),
        ("Days to departure", [21, 14, 7, 0]),
    ],
)
def test_numbers_that_start_again_or_count_down_do_not_run_backwards(header, labels):
    frame = pd.DataFrame({header: labels, "price_jam": 2, "units_jam": range(len(labels))})
    assert nrm.read_sales(frame).sales[:, 0].tolist() == list(range(len(labels)))


def drinks(header, values, prices):
    """Two kinds of cocoa on each of twelve days, in a mix that changes."""
    days = pd.date_range("2025-06-02", periods=12).repeat(2)
    columns = {"date": days, "item": "cocoa", header: values * 12, "price": prices * 12}
    return pd.DataFrame(columns | {"qty": np.arange(24) % 5 + 1})


@pytest.mark.parametrize(
    ("header", "values"),
    [("Topping", ["", "cream"]), ("Sorte", ["hell", "dunkel"]), ("Room", [101, 102])],
)
def test_a_column_that_sets_the_price_is_found_by_its_contents(header, values):
    frame = drinks(header, values, [3, 4]).assign(Tax=lambda rows: rows.price / 10)
    with pytest.warns(UserWarning, match=rf"product=\['item', '{header}'\] keeps them apart"):
        nrm.read_sales(frame, every="day")
    apart = nrm.read_sales(frame, every="day", product=["item", header])
    assert np.sort(apart.prices).tolist() == [[3, 4]] * 12
    with pytest.warns(UserWarning, match=rf"product=\['{header}'\] keeps them apart"):
        nrm.read_sales(frame.drop(columns="item"), every="day", products=["cocoa"])


@pytest.mark.parametrize(
    "frame",
    [
        drinks("Till", ["A", "B"], [3, 3]),
        drinks("Till", ["A", "B"], [3, 3]).assign(price=[3, 4, 4, 3] * 6),
        drinks("Coupon", ["", "SPRING"], [4, 3]),
        drinks("Tax", [2, 1], [20, 10]),
        drinks("Receipt", [0, 0], [3, 4]).assign(Receipt=range(24)),
    ],
    ids=["one price", "unrelated", "coupon", "tax", "receipt"],
)
def test_other_columns_are_not_said_to_set_the_price(frame):
    assert len(nrm.read_sales(frame, every="day")) == 12


def baskets(prices):
    rng = np.random.default_rng(0)
    rows = [
        (order, MONDAYS[0] + pd.Timedelta(hours=5 * order), "abc"[j], 1, prices[j] + (order > 30))
        for order in range(60)
        for j in rng.permutation(3)[: rng.integers(1, 4)]
    ]
    lines = pd.DataFrame(rows, columns=["Receipt no", "date", "item", "qty", "own"])
    return lines.assign(whole=lines.groupby("Receipt no").own.transform("sum"))


@pytest.mark.parametrize("options", [{}, {"products": ["a"]}])
@pytest.mark.parametrize(
    "export",
    [
        lambda lines: lines.assign(date=lines.date.dt.date),
        lambda lines: lines.assign(date=lines.date.dt.date).sort_values("item"),
        lambda lines: lines.drop(columns="Receipt no"),
    ],
    ids=["numbered", "sorted by item", "time stamps"],
)
def test_an_orders_total_on_each_of_its_lines_is_reported(export, options):
    lines = export(baskets([2, 3, 7]))
    with pytest.warns(UserWarning, match="'whole' seems to repeat an order's total"):
        nrm.read_sales(lines.drop(columns="own"), revenue="whole", every="week", **options)


@pytest.mark.parametrize("prices", [[2, 3, 7], [5, 5, 5]])
def test_the_lines_own_amounts_are_not_taken_for_order_totals(prices):
    lines = baskets(prices).drop(columns="whole")
    history = nrm.read_sales(lines, revenue="own", every="week")
    assert (history.prices * history.sales).sum() == pytest.approx(lines.own.sum())


@pytest.mark.parametrize("spelling", ["%G-%V", "%Y-%W", "%V/%G"])
def test_weeks_written_like_months_are_read_in_the_format_that_the_error_names(spelling):
    frame = level(MONDAYS.strftime(spelling))
    with pytest.raises(nrm.FileError, match=f"is no month.*'{spelling}'"):
        nrm.read_sales(frame)
    assert nrm.read_sales(frame, date_format=spelling).periods == list(MONDAYS)


def test_weeks_from_sunday_and_a_format_that_cannot_be_used():
    sundays = MONDAYS - pd.Timedelta(days=1)
    frame = level(sundays.strftime("%Y%U"))
    assert nrm.read_sales(frame, date_format="%Y%U").periods == list(sundays)
    with pytest.raises(nrm.FileError, match="date_format='%Y%V' cannot be used"):
        nrm.read_sales(frame, date_format="%Y%V")


def test_the_first_weeks_of_a_year_are_not_read_as_months_in_silence():
    frame = level(["2025-02", "2025-03", "2025-04"])
    assert nrm.read_sales(frame).periods[0] == pd.Timestamp("2025-02-01")
    with pytest.warns(UserWarning, match="is read as a month; pass date_format='%G-%V'"):
        nrm.read_sales(frame.rename(columns={"date": "week"}))


def spaced(first, second):
    early = pd.date_range("2024-01-01", periods=6, freq=first)
    return level(early[:-1].append(pd.date_range(early[-1], periods=70, freq=second)))


@pytest.mark.parametrize(
    ("first", "second", "every"),
    [
        *[("MS", "D", None), ("D", "7D", None), ("QS", "MS", None), ("D", "h", None)],
        *[("MS", "D", "week"), ("7D", "7D", "month"), ("7D", "D", "month")],
    ],
)
def test_periods_of_unequal_length_are_reported(first, second, every):
    with pytest.warns(UserWarning, match="of unequal length"):
        nrm.read_sales(spaced(first, second), every=every)


@pytest.mark.parametrize(
    ("first", "second", "every", "units"),
    [("MS", "D", "month", 300), ("7D", "D", "week", 70), ("B", "B", None, 10)],
)
def test_rows_that_fit_their_periods_are_not_reported(first, second, every, units):
    assert nrm.read_sales(spaced(first, second), every=every).sales[5] == units


def test_gaps_are_not_taken_for_longer_periods():
    assert len(nrm.read_sales(level(MONDAYS.delete([5, 7, 11, 12, 13])))) == 11


def test_a_price_that_is_high_when_busy_is_not_taken_for_a_total():
    rng = np.random.default_rng(0)
    units = rng.integers(40, 200, 16)
    frame = level(MONDAYS).assign(units=units, price=(units * rng.uniform(0.9, 1.1, 16)).round(2))
    assert nrm.read_sales(frame).prices[:, 0].tolist() == frame.price.tolist()
    with pytest.raises(nrm.FileError, match=r"Candidates: \['Item price'\]$"):  # and no call
        nrm.read_sales(frame.rename(columns={"price": "Item price"}))
    with pytest.warns(UserWarning, match="looks like a row's total"):
        nrm.read_sales(frame.assign(price=frame.price * units))


def test_totals_of_lines_are_noticed_though_the_price_is_no_whole_number_of_cents():
    litres = np.tile([10, 25, 40], 16)
    frame = level(MONDAYS.repeat(3)).assign(units=litres, price=(1.457 * litres).round(2))
    with pytest.warns(UserWarning, match="looks like a row's total"):
        nrm.read_sales(frame, every="week")


def test_a_table_without_periods_is_told_a_way_on():
    frame = pd.DataFrame({"Sold": [9, 4], "Each": [2, 3]})
    with pytest.raises(nrm.FileError, match="pass price= and units= as {product: header}"):
        nrm.read_sales(frame, price="Each", units="Sold")
    history = nrm.read_sales(frame, price={"name": "Each"}, units={"name": "Sold"})
    assert history.sales.tolist() == [[9], [4]]
    with pytest.raises(nrm.FileError, match="add one that numbers them"):
        nrm.read_sales(frame.assign(item=["a", "b"]), price="Each", units="Sold")


@pytest.mark.parametrize("months", [["12.0", "1.0"], ["Dec", "Jan"], ["１２", "１"]])
@pytest.mark.parametrize("period", [None, ["year", "month", "day"]])
def test_parts_of_a_date_may_be_written_with_a_decimal(months, period):
    parts = {"year": ["2024.0", "2025.0"], "month": months, "day": ["30.0", "2.0"]}
    history = nrm.read_sales(pd.DataFrame(parts).assign(price=2, units=3), period=period)
    assert history.periods == [pd.Timestamp("2024-12-30"), pd.Timestamp("2025-01-02")]


def test_weeks_written_with_a_decimal_find_their_year_or_say_that_it_is_missing():
    frame = pd.DataFrame({"week": ["51.0", "52.0", "1.0"], "price": 2, "units": [1, 2, 3]})
    years = ["2024.0", "2024.0", "2025.0"]
    assert nrm.read_sales(frame.assign(year=years)).periods == ["2024-W51", "2024-W52", "2025-W01"]
    with pytest.raises(nrm.FileError, match=r"pass period=\['Season', 'week'\]"):
        nrm.read_sales(frame.assign(Season=years))
    with pytest.warns(UserWarning, match="runs from 51 to 1"):
        nrm.read_sales(frame)


def test_a_time_of_day_written_with_a_point_keeps_its_minutes():
    frame = level(["2025-03-04"] * 2).assign(time=["9.00", "9.30"])
    history = nrm.read_sales(frame, period=["date", "time"], date_format="%Y-%m-%d %H.%M")
    assert history.periods == [pd.Timestamp("2025-03-04 09:00"), pd.Timestamp("2025-03-04 09:30")]
