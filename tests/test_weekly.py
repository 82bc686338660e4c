"""The weekly routine, on a shop whose books can be done by hand."""

from datetime import date, timedelta
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nrm

pytestmark = pytest.mark.filterwarnings("error")  # a report that no test expects is a fault

SHOP = """horizon: 8
stockout: continue
resources: {leaf: 900, flour: 700}
products:
  tea: {uses: {leaf: 2}, price: [2, 5], cost: 1}
  bun: {uses: {flour: 1, leaf: 0.5}, price: [1, 4]}
"""
PIE = "  pie: {uses: {flour: 3}, price: [4, 9]}\n"
MONDAYS = list(pd.date_range("2024-01-01", periods=20, freq="7D"))


def orders(weeks, first=0, products=("tea", "bun")):
    """Monday to Saturday. A week sells 6 x (8 - its price) of each product."""
    rows = [
        (monday + pd.Timedelta(days=day), product, 2 + (week + j) % 3, 6 - (week + j) % 3)
        for week, monday in list(enumerate(MONDAYS))[first:weeks]
        for day in range(6)
        for j, product in enumerate(products)
    ]
    return pd.DataFrame(rows, columns=["date", "item", "price", "qty"])


def used(rows):
    units = rows.groupby("item").qty.sum().reindex(["tea", "bun", "pie"], fill_value=0)
    return np.array([2 * units.tea + 0.5 * units.bun, units.bun + 3 * units.pie])


class Recorder(nrm.Policy):
    """Quick, and it keeps what it was taught."""

    def __init__(self, problem):
        super().__init__(problem)
        self.taught = []

    def decide(self):
        return self.problem.prices.high - 0.5

    def learn(self, prices, sales):
        self.taught += sales.tolist()


@pytest.fixture
def run(tmp_path):
    def run(sales, shop=SHOP, **options):
        (tmp_path / "shop.yaml").write_text(shop)
        files = tmp_path / "shop.yaml", sales, run.season, run.prices
        return nrm.update_season(*files, **{"every": "week", "policy": Recorder} | options)

    run.season, run.prices = tmp_path / "season.json", tmp_path / "prices.csv"
    return run


def test_the_routine_does_what_the_calls_do_by_hand(run, tmp_path):
    assert run(orders(4), policy=None).booked == []
    policy = nrm.Resolving(nrm.read_problem(tmp_path / "shop.yaml")[0], model="log")
    history = nrm.read_sales(orders(7), every="week", products=["tea", "bun"])
    policy.warm_start(history[:4])
    for week in range(4, 7):
        policy.propose()
        policy.observe(history.prices[week], history.sales[week])
        update = run(orders(week + 1), policy=None)
        assert update.booked == [MONDAYS[week]]
        assert_allclose(pd.read_csv(run.prices, index_col="product").price, policy.propose())
    saved = run.season.read_bytes(), run.prices.read_bytes()
    assert run(orders(7), policy=None).booked == run(orders(5), policy=None).booked == []
    assert (run.season.read_bytes(), run.prices.read_bytes()) == saved


def test_stock_against_plan(run):
    update = run(orders(5), SHOP + "traffic: [3, 2, 1, 1, 1, 1, 1, 0]", start="2024-01-24")
    assert update.booked == MONDAYS[3:5]
    assert_allclose(update.stock.used, used(orders(5, 3)))
    assert_allclose(update.stock.planned, [450, 350])
    assert_allclose(update.left.loc[:1], [[900, 700], [900, 700] - used(orders(4, 3))])
    assert len(update.policy.taught) == 5
    assert "above plan" in update._repr_html_()


def test_part_of_a_week_waits_until_it_is_whole(run):
    run(orders(3))
    for cut in (2, 6, 10):
        with pytest.warns(UserWarning, match='left out the last week.*through="2024-01-28"'):
            assert run(orders(4)[:-cut]).booked == []
    assert run(orders(4), through="2024-01-27").booked == []
    with pytest.warns(UserWarning, match="left out the last week"):
        update = run(orders(5)[:-4])
    assert_allclose(update.stock.used, used(orders(4, 3)))
    assert run(orders(5)[:-4], through=date(2024, 2, 4)).booked == [MONDAYS[4]]


@pytest.mark.parametrize("spelling", [None, "%Y-%m-%d %H:%M", "%b %d, %Y %I:%M %p"])
@pytest.mark.parametrize("every", ["day", "week"])
def test_an_export_from_noon_of_the_last_day_is_not_whole(run, every, spelling):
    rows = orders(4)
    rows["date"] += pd.to_timedelta(np.where(rows.item == "tea", 11, 17), "h")
    if spelling:
        rows["date"] = rows.date.dt.strftime(spelling)
    start = {"day": "2024-01-27", "week": "2024-01-22"}[every]
    with pytest.warns(UserWarning, match=f"left out the last {every}"):
        assert run(rows[:-1], every=every, start=start).booked == []
    assert run(rows, every=every).booked == [pd.Timestamp(start)]


def test_today_is_not_over(run):
    rows = pd.DataFrame({"date": pd.date_range(end=date.today(), periods=3), "item": "tea"})
    with pytest.warns(UserWarning, match="left out the last day|no row is of 'bun'"):
        update = run(rows.assign(price=3, qty=1), every="day", start=rows.date[0])
    assert len(update.booked) == 2


def test_exports_need_not_overlap_but_may_leave_no_gap(run):
    run(orders(3))
    assert run(orders(5, 3)).booked == MONDAYS[3:5]
    for late in orders(8, 6), orders(8, 5)[4:]:
        with pytest.raises(nrm.FileError, match="booked up to period 2024-01-29.*2024-02-12"):
            run(late)
    assert run(orders(6, 5), through="2024-02-11").booked == [MONDAYS[5]]
    assert run(orders(7, 6)[2:], since="2024-02-12", through="2024-02-18").booked == [MONDAYS[6]]


def test_a_closed_week_takes_time_and_teaches_nothing(run):
    run(orders(3))
    with pytest.warns(UserWarning, match="nothing sold in period 2024-01-22"):
        update = run(pd.concat([orders(3), orders(5, 4)]))
    assert (update.policy.period, len(update.policy.taught)) == (2, 4)


def test_what_sold_nothing_did_so_at_the_price_that_was_written(run):
    run(orders(3))
    week = run(orders(4).query("item == 'tea' or date < '2024-01-22'")).policy.history.iloc[0]
    assert (week.price_bun, week.units_bun, week.price_tea) == (3.5, 0, 2)


@pytest.mark.parametrize("label", [int, "week {}".format, MONDAYS.__getitem__])
def test_a_table_with_one_row_a_period(run, label):
    def weeks(*numbers):
        rows = [(label(k), item, 3, k) for k in numbers for item in ("tea", "bun")]
        return pd.DataFrame(rows, columns=["week", "item", "price", "qty"])

    run(weeks(7, 8), every=None)
    assert run(weeks(9), every=None).booked == [label(9)]
    with pytest.raises(nrm.FileError, match="booked up to"):
        run(weeks(11), every=None)
    update = run(weeks(8, 9, 10, 11, 12), every=None, through=label(11))
    assert update.policy.history.units_tea.tolist() == [9, 10, 11]


@pytest.mark.parametrize("policy", [Recorder, None, nrm.PrimalDualUCB])
def test_an_edited_problem_file_revises_the_season(run, policy):
    run(orders(5), start="2024-01-22", policy=policy)
    edited = SHOP.replace("900", "1000").replace("horizon: 8", "horizon: 9") + PIE
    with pytest.warns(UserWarning, match="'pie' is added.*900 to 1000.*8 to 9|no row is of 'pie'"):
        update = run(orders(6), edited, policy=policy)
    assert_allclose(update.stock.left, [1000, 700] - used(orders(6, 3)))
    assert update.policy.periods_left == 6
    assert 4 <= update.prices.price["pie"] <= 9
    assert update.policy.history.units_pie.isna().all()  # and not zero, which it would learn from
    rows = pd.concat([orders(6), orders(7, 6, ("tea", "bun", "pie"))])
    update = run(rows, edited, policy=policy)
    assert_allclose(update.stock.used, used(rows[rows.date >= MONDAYS[3]]))


def test_a_product_counts_from_its_first_sale_until_its_last(run):
    run(orders(3))
    rows = pd.concat([orders(4), orders(5, 4, ("tea", "bun", "pie")), orders(6, 5, ("tea", "pie"))])
    with pytest.warns(UserWarning, match="'pie' is added; 'bun' is withdrawn"):
        update = run(rows, SHOP[: SHOP.index("  bun")] + PIE)
    assert list(update.prices.index) == ["tea", "pie"]
    assert_allclose(update.stock.used, used(rows[rows.date >= MONDAYS[3]]))
    assert_allclose(update.left.iloc[0], [900, 700])
    on_offer = update.policy.history[["units_bun", "units_pie"]].notna()
    assert on_offer.to_numpy().tolist() == [[True, False], [True, True], [False, True]]


def test_catching_up_does_not_learn_from_before_a_launch(run):
    rows = pd.concat([orders(4), orders(5, 4, ("tea", "bun", "pie"))])
    with pytest.warns(UserWarning, match="no row is of 'tart'; did you mean"):
        shop = SHOP + PIE + PIE.replace("pie", "tart")
        update = run(pd.concat([rows, orders(5, 4, ["tarte"])]), shop, start="2024-01-22")
    assert update.policy.history.units_pie.isna().tolist() == [True, False]
    assert update.policy.history.units_tart.isna().all()
    assert update.prices.price.notna().all()


def test_an_empty_shelf_before_a_delivery_is_no_lack_of_demand(run):
    with pytest.warns(UserWarning, match=r"no price for \['bun'\]"):
        update = run(orders(4), SHOP.replace("700", "30"), start="2024-01-22")
    assert np.isnan(update.prices.price["bun"])
    with pytest.warns(UserWarning, match="30 to 700"):
        update = run(pd.concat([orders(4), orders(5, 4, ["tea"])]))
    assert np.isnan(update.policy.taught[-1][1])
    assert update.prices.price["bun"] == 3.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sales": orders(7).assign(qty=60)}, "2024-01-29 use 900 of 'leaf'.*problem file"),
        ({"sales": orders(6).replace({"qty": {4: "four"}})}, "not a number"),
        ({"sales": orders(6).replace({"price": {4: np.nan}})}, "no price.*such rows$"),
        ({"sales": orders(6).assign(item="cake")}, "no row has 'tea'"),
        ({"shop": SHOP.replace("900", "9")}, "stock of the whole season"),
        ({"shop": SHOP.replace("horizon: 8", "horizon: 1")}, "booked already"),
        ({"shop": "horizon: ["}, "not valid YAML"),
        ({"every": "day"}, "every='week'"),
        ({"start": "2024-01-01"}, "starts in period 2024-01-22"),
        ({"through": "2025-01-01"}, "latest one"),
        ({"through": "01/02/2024"}, "must be a date"),
        ({"revenu": "x"}, "did you mean 'revenue'"),
        ({"missing": "drop"}, "cannot be passed on"),
    ],
)
def test_a_failure_leaves_the_files_as_they_were(run, options, message):
    run(orders(4), start="2024-01-22")
    saved = run.season.read_bytes(), run.prices.read_bytes()
    with pytest.raises((ValueError, TypeError), match=message):
        run(**{"sales": orders(6)} | options)
    assert (run.season.read_bytes(), run.prices.read_bytes()) == saved


def test_the_season_is_saved_last_and_only_when_asked(run):
    run(orders(3))
    saved = run.season.read_bytes()
    update = run(orders(4), save=False)
    run.prices.unlink()
    run.prices.mkdir()
    with pytest.raises(OSError):
        update.save()
    assert run.season.read_bytes() == saved
    run.prices = run.season
    with pytest.raises(ValueError, match="would overwrite"):
        run(orders(4))


def test_a_corrected_export_is_reported_and_can_be_booked_again(run):
    run(orders(4), start="2024-01-22")
    corrected = orders(4)
    corrected.iloc[-1, -1] += 7
    with pytest.warns(UserWarning, match="37 of 'bun' in period 2024-01-22, where 30 are booked"):
        policy = run(corrected).policy
    policy.undo()
    policy.save(run.season)
    assert run(corrected).policy.history.units_bun.tolist() == [37]


def test_periods_that_were_booked_by_hand_count(run, tmp_path):
    (tmp_path / "shop.yaml").write_text(SHOP)
    policy = Recorder(nrm.read_problem(tmp_path / "shop.yaml")[0])
    policy.observe([2, 3], [36, 30])
    policy.save(run.season)
    with pytest.raises(ValueError, match="pass start="):
        run(orders(5))
    policy = run(orders(5), start="2024-01-22").policy
    assert policy.history.label.dropna().to_dict() == {2: MONDAYS[4]}
    policy.observe([2, 3], [100, 100], learn=False)
    policy.save(run.season)
    assert run(orders(7)).booked == [MONDAYS[6]]


def test_the_season_ends_and_can_be_made_longer(run):
    short = partial(run, orders(6), start="2024-01-22")
    with pytest.warns(UserWarning, match="season (was|is) over"):
        assert short(SHOP.replace("horizon: 8", "horizon: 2")).booked == MONDAYS[3:5]
    assert pd.read_csv(run.prices).price.isna().all()
    with pytest.warns(UserWarning, match="from 2 to 8"):
        assert short().booked == [MONDAYS[5]]


@pytest.mark.parametrize("first", [0, 3])
def test_a_renamed_product_is_reported_with_both_names(run, first):
    run(orders(3))
    rows = pd.concat([orders(3), orders(4, 3, ("tea 50g", "bun", "jam"))])
    with pytest.warns(UserWarning, match=r"'tea'.*left out 12 rows, using no stock.*'tea 50g'"):
        run(rows[rows.date >= MONDAYS[first]], through="2024-01-28")


def test_sales_from_before_a_product_was_in_the_problem_file_are_reported(run):
    rows = pd.concat([orders(3), orders(5, 3, ("tea", "bun", "pie"))])
    with pytest.warns(UserWarning, match="left out 6 rows.*'pie'"):
        run(rows[rows.date < MONDAYS[4]], start="2024-01-22")
    with pytest.warns(UserWarning) as caught:
        policy = run(rows, SHOP + PIE).policy
    unbooked = "24 of 'pie' in period 2024-01-22, where none are booked, so they have used no stock"
    assert any(unbooked in str(warning.message) for warning in caught)
    policy.undo()
    policy.undo()
    policy.save(run.season)
    update = run(rows, SHOP + PIE)
    assert_allclose(update.stock.used, used(rows[rows.date >= MONDAYS[3]]))


@pytest.mark.parametrize("year", [2025, date.today().year + 1])
def test_one_row_with_a_later_year_books_nothing(run, year):
    run(orders(3))
    rows = orders(4)
    rows.loc[40, "date"] = rows.date[40].replace(year=year)
    with pytest.warns(UserWarning, match="dated after today, or long after all other rows: row 40"):
        assert run(rows).booked == [MONDAYS[3]]


@pytest.mark.parametrize("options", [{}, {"through": date.today() + timedelta(1)}, {"every": None}])
def test_no_period_after_today_is_booked(run, options):
    days = pd.date_range(date.today() - timedelta(3), periods=7)
    rows = pd.DataFrame({"date": days, "item": "tea", "price": 3, "qty": 1})
    with pytest.warns(UserWarning) as caught:
        update = run(rows, start=days[0], **{"every": "day"} | options)
    assert update.booked == list(days[: 4 if options else 3])
    assert any("after today" in str(w.message) and "row 4 and 2" in str(w.message) for w in caught)


@pytest.mark.parametrize("options", [{}, {"through": "2024-02-04"}])
def test_the_rows_of_other_products_show_which_periods_are_whole(run, options):
    run(orders(3))
    rows = pd.concat([orders(3, 0, ("tea", "bun", "jam")), orders(5, 3, ["jam"])])
    with pytest.warns(UserWarning, match="left out 30 rows|nothing sold in period 2024-01-22"):
        update = run(rows, **options)
    assert update.booked == MONDAYS[3:5]
    assert not update.stock.used.any()


def test_a_footer_that_is_no_sale_is_left_out(run):
    footer = pd.DataFrame({"date": ["Exported for the accountant"]})
    with pytest.warns(UserWarning, match="not of a product in the problem file: row 48"):
        rows = pd.concat([orders(4).astype({"date": str}), footer], ignore_index=True)
        assert run(rows, start="2024-01-22").booked == [MONDAYS[3]]


@pytest.mark.parametrize("resumed", [False, True])
def test_a_run_cannot_overwrite_one_that_saved_meanwhile(run, resumed):
    if resumed:
        run(orders(3), start="2024-01-22")
    shorter = run(orders(4), start="2024-01-22", save=False)
    longer = run(orders(6), start="2024-01-22")
    saved = run.season.read_bytes(), run.prices.read_bytes()
    with pytest.raises(RuntimeError, match="has changed since this run loaded it"):
        shorter.save()
    longer.save()
    assert (run.season.read_bytes(), run.prices.read_bytes()) == saved


@pytest.mark.parametrize("name", ["soft bun", "Bun"])
@pytest.mark.parametrize("weeks", [4, 5])
def test_booking_a_renamed_product_again_puts_nothing_back_in_stock(run, name, weeks):
    rows = orders(weeks)
    true_use = used(rows[rows.date >= MONDAYS[3]])
    rows.loc[(rows.item == "bun") & (rows.date >= "2024-01-25"), "item"] = name
    renamed = SHOP.replace("  bun", f"  {name}")
    with pytest.warns(UserWarning, match="left out"):
        run(rows, start="2024-01-22")
    with pytest.warns(UserWarning) as caught:
        policy = run(rows, renamed).policy
    assert any("undo and save" in str(warning.message) for warning in caught)
    for _ in range(weeks - 3):
        policy.undo()
    policy.save(run.season)
    for _ in range(2):
        update = run(rows, renamed)
        assert_allclose(update.stock.used, true_use)
        assert list(update.prices.index) == ["tea", name]


def test_a_new_case_in_the_problem_file_alone_takes_the_same_rows(run):
    run(orders(4), start="2024-01-22")
    with pytest.warns(UserWarning):
        run(orders(4), SHOP.replace("  bun", "  Bun"))
        update = run(orders(5), SHOP.replace("  bun", "  Bun"))
    assert update.policy.history.units_Bun.iloc[-1] == 6 * 4


def test_what_vanishes_is_not_paired_with_what_appears(run):
    rows = pd.concat([orders(3), orders(4, 3, ("tea", "wedding cake"))])
    with pytest.warns(UserWarning) as caught:
        run(rows, start="2024-01-22")
    vanished, appeared = caught[0].message.args[0].split("; ")
    assert vanished.endswith("'bun' has no row after 2024-01-20")
    assert appeared.endswith("not in the problem file: 'wedding cake'")


def test_other_products_rows_are_not_booked_as_the_only_one(run):
    shop = SHOP[: SHOP.index("  bun")]
    with pytest.warns(UserWarning, match="all rows count as one product, despite 'dish'"):
        run(orders(3).rename(columns={"item": "dish"}), shop)


@pytest.mark.parametrize("footer", [["Printed by Ann", "", "", ""], ["day", "name", "EUR", "pcs"]])
def test_a_row_that_is_no_sale_does_not_hide_that_a_week_is_whole(run, footer):
    rows = orders(4, products=("tea", "bun", "jam"))
    rows = rows[(rows.date < "2024-01-27") | (rows.item == "jam")]
    export = pd.concat([rows.astype(str), pd.DataFrame([footer], [99], rows.columns)])
    with pytest.warns(UserWarning, match="row 99$|'jam'"):
        update = run(export, start="2024-01-22")
    assert update.booked == [MONDAYS[3]]
    assert_allclose(update.stock.used, used(rows[rows.date >= MONDAYS[3]]))


def test_a_bad_date_is_refused_only_in_a_row_of_the_seasons_products(run):
    rows = orders(4, products=("tea", "bun", "jam")).astype(str)
    rows.loc[2, "date"] = "2024-02-31"
    with pytest.warns(UserWarning, match="not of a product in the problem file"):
        assert run(rows, start="2024-01-22").booked == [MONDAYS[3]]
    rows.loc[3, "date"] = "2024-02-31"
    with pytest.raises(nrm.FileError, match="row 3: '2024-02-31'"):
        run(rows)
