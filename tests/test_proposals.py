"""A proposed call must give the right numbers. Where that is in doubt, the error asks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nrm

pytestmark = pytest.mark.filterwarnings("ignore:.*(an earlier row|Part of a week|as one product)")


def order_lines():
    rng = np.random.default_rng(1)
    rows = []
    for order in range(140):
        time = pd.Timestamp("2025-03-03 12:00") + pd.Timedelta(days=order // 10, minutes=order)
        void, rate = order % 9 == 4, 0.1 * (order % 5 == 1)
        for j in rng.permutation(3)[: rng.integers(1, 3)]:
            price = [21.3, 34.7, 52.9][j] + 3 * (order >= 70)
            rows.append((order, time, "abc"[j], rng.integers(1, 4), price, void, rate))
    lines = pd.DataFrame(rows, columns=["order", "time", "item", "qty", "price", "void", "rate"])
    gross = lines.qty * lines.price
    lines["of_order"] = gross.groupby(lines.order).transform("sum")
    return lines.assign(gross=gross, off=gross * lines.rate, net=gross * (1 - lines.rate))


L = order_lines()
BASE = {"Order Date": L.time, "Menu Item": L.item, "Qty": L.qty}
PRICED = BASE | {"Unit Price": L.price}


def marked(yes, no):
    return pd.Series(np.where(L.void, yes, no))


@pytest.fixture(params=["file", "frame"])
def last_line(request, tmp_path):
    """Gives the last line of the error, and the names under which a call on it runs."""

    def last_line(columns, **options):
        frame = source = pd.DataFrame(columns)
        if request.param == "file":
            frame.to_csv(source := tmp_path / "till.csv", index=False)
        with pytest.raises(nrm.FileError) as refusal:
            nrm.read_sales(source, **options)
        return str(refusal.value).splitlines()[-1].strip(), {"nrm": nrm, "frame": frame}

    return last_line


def assert_right(history, lines, paid):
    sums = lines.groupby([lines.time.dt.to_period("W"), "item"])[["qty", paid]].sum().unstack()
    assert history.products == ("a", "b", "c")
    assert_allclose(history.sales, sums.qty)
    assert_allclose(history.sales * history.prices, sums[paid])


@pytest.mark.parametrize(
    ("columns", "paid"),
    [
        ({"Item ID": L.index, "Net Price": L.net, "Gross Price": L.gross}, "net"),
        ({"Net Price": L.price}, "gross"),
        ({"Net amount": L.gross + 3, "Item subtotal": L.gross, "Shipping": 5}, "gross"),
        ({"Total": L.of_order, "Unit Price": L.price}, "gross"),
        ({"Item #": L.groupby("order").cumcount(), "List price": 60, "Amount": L.gross}, "gross"),
        ({"Unit Price": L.price, "Line discount": L.off}, "net"),
    ],
)
def test_a_proposed_call_reads_what_was_paid(last_line, columns, paid):
    assert_right(eval(*last_line(BASE | columns)), L, paid)


@pytest.mark.parametrize(
    "flag",
    [
        {"Void?": L.void},
        {"IsCanceled": L.void.astype(int)},
        {"VOIDED": marked("Y", "")},
        {"cancelled_at": L.time.where(L.void)},
        {"booking_status": marked("Canceled", "Not_Canceled")},
        {"Status": marked("No-Show", "Check-Out")},
    ],
    ids=lambda flag: next(iter(flag)),
)
def test_a_proposed_call_leaves_out_void_rows(last_line, flag):
    assert_right(eval(*last_line(PRICED | flag)), L[~L.void], "gross")


@pytest.mark.parametrize("adding", [{}, {"every": "week"}])
@pytest.mark.parametrize(
    ("header", "yes", "no"),
    [
        ("Void?", "TRUE", "FALSE"),
        ("VOID_IND", "V", ""),
        ("Cancellation reason", "too late", ""),
        ("Quantity refunded", "2", "0"),
        ("is_valid", "no", "yes"),
        ("Type", "Post Void", "Sale"),
        ("Outcome", "Cancelled - out of stock", "Done"),
    ],
)
def test_void_rows_never_count_in_silence(header, yes, no, adding):
    frame = pd.DataFrame({"date": ["2025-03-03", "2025-03-09"], "price": 2, "qty": [3, 4]})
    with pytest.warns(UserWarning, match=f"{yes} in column '{header}.*count as sales.*row 1$"):
        nrm.read_sales(frame.assign(**{header: [no, yes]}), **adding)


@pytest.mark.filterwarnings("error")
def test_columns_that_mark_no_void_rows_give_no_warning():
    frame = pd.DataFrame({"week": [1, 2], "price": 2, "qty": [3, 4], "tags": [["a"], []]})
    frame = frame.assign(PreviousCancellations=[0, 1], Refundable=["no", "yes"], Void=False)
    assert nrm.read_sales(frame).sales.tolist() == [[3], [4]]


@pytest.mark.parametrize(
    ("columns", "question"),
    [
        (BASE | {"Total": L.of_order}, "revenue=. Candidates: ['Total']"),
        (BASE | {"Total": 1.2 * L.gross, "Tax": 0.2 * L.gross}, "['Total', 'Tax']"),
        (BASE | {"Qty": 1, "Item price": L.price}, "Candidates: ['Item price']"),
        (PRICED | {"Line Total": L.net}, "Candidates: ['Unit Price', 'Line Total']"),
        (PRICED | {"Paid": L.net}, "'Paid' shows that less was paid"),
        (PRICED | {"Line discount": 100 * L.rate}, "'Line discount' is not taken off"),
        (PRICED | {"Discount": L.rate}, "'Discount' is not taken off"),
        (PRICED | {"Return date": L.time.where(L.void)}, "'Return date' count as sales"),
        (PRICED | {"Status": marked("Refund requested", "paid")}, "'Status' count as sales"),
        (PRICED | {"Currency": marked("EUR", "USD")}, "count as one currency"),
        (PRICED | {"Sale Date": L.time}, "Candidates: ['Order Date', 'Sale Date']"),
        ({"date": L.time, "Dish": L.item, "qty": L.qty, "price": L.price}, "Candidates: ['Dish']"),
        ({"date": L.time, "Item ID": L.index, "qty": L.qty, "price": 2}, "Candidates: none"),
        ({"LeadTime": L.order, "TotalOfRequests": L.qty}, "period=. Candidates: none"),
    ],
)
def test_what_is_in_doubt_is_asked_and_no_call_is_proposed(last_line, columns, question):
    line, _ = last_line(columns)
    assert question in line
    assert not line.startswith("nrm.")


def test_a_proposed_call_for_one_product_leaves_out_the_others(last_line):
    history = eval(*last_line(PRICED, products=["b"]))
    assert history.sales.sum() == L.qty[L.item == "b"].sum()


def test_the_example_bookings_are_read_as_the_manual_says():
    arrival = ["Arrival year", "Arrival month", "Arrival day"]
    options = {"product": "Room", "price": "Rate", "where": {"Cancelled": 0}, "every": "week"}
    path = Path(__file__).parents[1] / "examples" / "hotel-bookings.csv"
    history = nrm.read_sales(path, period=arrival, units="Nights", **options)
    stays = pd.read_csv(path).query("Cancelled == 0")
    week = pd.to_datetime(stays[arrival].astype(str).agg(" ".join, axis=1)).dt.to_period("W")
    sums = stays.assign(paid=stays.Rate * stays.Nights).groupby([week, "Room"])[["Nights", "paid"]]
    assert_allclose(history.sales, sums.sum().Nights.unstack())
    assert_allclose(history.sales * history.prices, sums.sum().paid.unstack())
