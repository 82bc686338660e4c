"""Made-up exports in the layouts of four services, read by the calls that their errors propose."""

from math import isfinite

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nrm
from nrm_extras.files.text import decode

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LIST_PRICES = {("mug", "Small"): 12.0, ("mug", "Large"): 18.0, ("scarf", ""): 30.0}
MONDAYS = pd.date_range("2025-02-03", periods=7, freq="7D")  # summer time begins in the fifth week


def order_lines(discounts):
    """Four orders a day, of one to three lines. `discounts` are given by "line" or by "order"."""
    rng = np.random.default_rng(0)
    markup = rng.choice([0.8, 0.9, 1.0, 1.1, 1.25], (len(MONDAYS), 2))
    rows = []
    for order in range(4 * 7 * len(MONDAYS)):
        day, slot = divmod(order, 4)
        time = MONDAYS[0] + pd.Timedelta(days=day, hours=9 + 4.7 * slot, minutes=rng.integers(20))
        cancelled, rate = rng.random() < 0.06, 0.2 * (rng.random() < 0.2)
        for line, j in enumerate(rng.permutation(3)[: rng.integers(1, 4)]):
            (item, size), price = list(LIST_PRICES.items())[j]
            price = round(price * markup[day // 7, int(item == "mug")], 1)
            units = rng.choice([1, 1, 1, 2, 3])
            if discounts == "line":
                rate = 0.2 * (rng.random() < 0.2)
            off = rate * price * units
            rows.append((1001 + order, line == 0, time, item, size, units, price, off, cancelled))
    names = ["order", "first", "time", "item", "variant", "units", "price", "off", "cancelled"]
    lines = pd.DataFrame(rows, columns=names)
    lines["gross"] = lines.price * lines.units
    lines["name"] = (lines.item + " - " + lines.variant).str.removesuffix(" - ")
    lines["joined"] = lines.name.str.replace(" - ", " / ")
    return lines


def of_order(lines, column):
    return lines.groupby("order")[column].transform("sum").round(2)


def shopify(discounts="line"):
    """An order's own fields are blank on its later lines, and times have the shop's offset."""
    lines = order_lines(discounts)
    time = lines.time.dt.tz_localize("America/New_York").dt.strftime("%Y-%m-%d %H:%M:%S %z")
    subtotal = of_order(lines, "gross") - of_order(lines, "off")
    once = {
        "Financial Status": np.where(lines.cancelled, "refunded", "paid"),
        "Paid at": time,
        "Fulfillment Status": np.where(lines.cancelled, "unfulfilled", "fulfilled"),
        "Currency": "USD",
        "Subtotal": subtotal,
        "Shipping": 4.5,
        "Total": subtotal + 4.5,
        "Discount Code": np.where(of_order(lines, "off") > 0, "SPRING", ""),
        "Discount Amount": of_order(lines, "off"),
    }
    each = {
        "Created at": time,
        "Lineitem quantity": lines.units,
        "Lineitem name": lines.name,
        "Lineitem price": lines.price,
        "Lineitem compare at price": 40,
        "Lineitem sku": lines.name.str.upper().where(lines.item == "mug"),
        "Lineitem fulfillment status": "fulfilled",
        "Vendor": "Made Up",
        "Lineitem discount": lines.off.round(2) * (discounts == "line"),
    }
    parts = [pd.DataFrame(once).where(lines["first"], axis=0), pd.DataFrame(each)]
    export = pd.concat([("#" + lines.order.astype(str)).rename("Name"), *parts], axis=1)
    return export, lines[~lines.cancelled].assign(product=lines.name), {}


def shopify_with_discount_codes():
    return shopify(discounts="order")


def square():
    """Amounts have a currency sign, sizes have their own column, and a refund is a row."""
    sold = order_lines("line")
    refunds = sold[sold.cancelled]
    refunds = refunds.assign(units=-refunds.units, gross=-refunds.gross, off=-refunds.off)
    lines = pd.concat([sold, refunds]).sort_values("time", kind="stable").reset_index(drop=True)

    def dollars(amounts):
        return amounts.map(lambda amount: f"{'-' * (amount < 0)}${abs(amount):.2f}")

    export = {
        "Date": lines.time.dt.strftime("%Y-%m-%d"),
        "Time": lines.time.dt.strftime("%H:%M:%S"),
        "Time Zone": "Eastern Time (US & Canada)",
        "Category": "Gifts",
        "Item": lines.item,
        "Qty": lines.units.map("{},0".format),
        "Price Point Name": lines.variant.replace("", "Regular"),
        "SKU": "",
        "Modifiers Applied": "",
        "Gross Sales": dollars(lines.gross),
        "Discounts": dollars(-lines.off),
        "Net Sales": dollars(lines.gross - lines.off),
        "Tax": dollars(0.08 * lines.gross),
        "Transaction ID": "T" + lines.order.astype(str),
        "Event Type": np.where(lines.units < 0, "Refund", "Payment"),
        "Location": np.where(lines.order % 2, "Quay", "Hill"),
        "Unit": "ea",
        "Count": lines.units,
        "Itemization Type": "Physical Good",
    }
    product = lines.item + " / " + export["Price Point Name"]
    return pd.DataFrame(export), lines.assign(product=product), {"encoding": "utf-16", "sep": "\t"}


def etsy():
    """Dates have two-digit years, the SKU is empty, and each line repeats its order's discount."""
    lines = order_lines("order")
    export = {
        "Sale Date": lines.time.dt.strftime("%m/%d/%y"),
        "Item Name": lines.item,
        "Buyer": "buyer " + (lines.order % 37).astype(str),
        "Quantity": lines.units,
        "Price": lines.price,
        "Coupon Code": np.where(lines.off > 0, "SPRING", ""),
        "Discount Amount": of_order(lines, "off"),
        "Shipping Discount": 0,
        "Order Shipping": 4.5,
        "Item Total": lines.gross,
        "Currency": "USD",
        "Transaction ID": 5000 + lines.index,
        "Date Paid": lines.time.dt.strftime("%m/%d/%Y"),
        "Date Shipped": (lines.time + pd.Timedelta(days=2)).dt.strftime("%m/%d/%Y"),
        "Order ID": lines.order,
        "Variations": ("Size:" + lines.variant).replace("Size:", ""),
        "Order Type": "online",
        "InPerson Discount": "",
        "SKU": "",
    }
    return pd.DataFrame(export), lines.assign(product=lines.joined.str.replace("/ ", "/ Size:")), {}


def amazon():
    """Cells are parted by tabs, `item-price` is a line's total, and pending lines have none."""
    lines = order_lines("line")
    pending = lines.order % 50 == 0
    status = np.select([lines.cancelled, pending], ["Cancelled", "Pending"], "Shipped")
    emptied = lines.cancelled & (lines.order % 2 == 0)
    export = {
        "amazon-order-id": "111-0000000-" + lines.order.astype(str),
        "merchant-order-id": "",
        "purchase-date": lines.time.dt.strftime("%Y-%m-%dT%H:%M:%S+00:00"),
        "last-updated-date": "2025-04-01T08:00:00+00:00",
        "order-status": status,
        "sales-channel": "Amazon.com",
        "product-name": lines.name + ", hand made",
        "sku": lines.name.str.upper(),
        "item-status": status,
        "quantity": lines.units.mask(emptied, 0),
        "currency": pd.Series("USD", lines.index).mask(emptied),
        "item-price": lines.gross.round(2).mask(emptied | pending),
        "item-tax": (0.08 * lines.gross).round(2),
        "shipping-price": 4.5,
        "gift-wrap-price": "",
        "item-promotion-discount": lines.off.round(2).where(lines.off > 0),
        "ship-promotion-discount": 4.5,
        "price-designation": "",
    }
    sold = lines[~lines.cancelled & ~pending].assign(product=lines.name.str.upper())
    return pd.DataFrame(export), sold, {"sep": "\t"}


def second_try(first_try):
    """Run the call on the last line of the first try's error, exactly as it stands."""
    with pytest.raises(nrm.FileError) as refusal:
        first_try()
    return eval(str(refusal.value).splitlines()[-1].strip(), {"nrm": nrm, "isfinite": isfinite})


@pytest.fixture(params=[shopify, shopify_with_discount_codes, square, etsy, amazon])
def shop(request, tmp_path):
    """The export's path, what its errors ask for, and the weekly units and prices by pandas."""
    export, sold, saving = request.param()
    export[:: -1 if request.param is square else 1].to_csv(
        tmp_path / "x.csv", index=False, **saving
    )
    weekly = sold.groupby([sold.time.dt.to_period("W"), "product"])[["units", "gross", "off"]].sum()
    prices = (weekly.gross - weekly.off) / weekly.units
    answers = {"where": {"item-price": isfinite}} if request.param is amazon else {}
    return tmp_path / "x.csv", answers, weekly.units.unstack(), prices.unstack()


def test_the_proposed_call_reads_the_right_units_and_prices(shop):
    path, answers, units, prices = shop
    history = second_try(lambda: nrm.read_sales(path, **answers))
    assert history.periods == list(MONDAYS)
    assert sorted(history.products) == list(units.columns)
    assert_allclose(history.sales, units[list(history.products)])
    assert_allclose(history.prices, prices[list(history.products)], rtol=1e-9)


def test_the_second_try_writes_next_weeks_prices(shop, tmp_path):
    path, answers, units, prices = shop
    for columns in ["Item", "Price Point Name"], ["Item Name", "Variations"]:
        if columns[1] in decode(path.read_bytes(), path):
            answers["product"] = columns  # the routine does not look for names in two columns
    files = [tmp_path / "shop.yaml", path, tmp_path / "season.json", tmp_path / "prices.csv"]
    products = "".join(f"  '{name}': {{uses: {{box: 1}}, price: [8, 40]}}\n" for name in units)
    files[0].write_text(f"horizon: 9\nresources: {{box: 2000}}\nproducts:\n{products}")
    update = second_try(lambda: nrm.update_season(*files, start="2025-03-10", **answers))
    assert update.booked == list(MONDAYS[5:])
    books = update.policy.history
    assert_allclose(books[[f"units_{name}" for name in units]], units[5:])
    assert_allclose(books[[f"price_{name}" for name in units]], prices[5:], rtol=1e-9)
    written = pd.read_csv(files[3], index_col="product").price
    assert list(written.index) == list(units.columns)
    assert written.between(8, 40).all()


def test_an_orders_discount_is_reported_only_if_its_lines_do_not_have_it(recwarn):
    export = shopify()[0]
    columns = {"period": "Created at", "product": "Lineitem name", "units": "Lineitem quantity"}
    columns |= {"price": "Lineitem price", "discount": "Lineitem discount"}
    for code in 0, 3:
        recwarn.clear()
        export["Discount Amount"] += code
        nrm.read_sales(export, every="week", **columns)
        assert any("'Discount Amount'" in str(w.message) for w in recwarn) == bool(code)


def test_sizes_are_told_apart_within_a_single_week():
    export = square()[0].query("Date < '2025-02-10'")
    with pytest.raises(nrm.FileError, match=r"product=\['Item', 'Price Point Name'\]"):
        nrm.read_sales(export)
