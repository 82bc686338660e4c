import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

import nrm

DAYS = pd.date_range("2025-01-01", periods=3)


@pytest.fixture
def history():
    return nrm.SalesHistory(
        [[1, nan], [2, 5], [3, nan]],
        [[30, nan], [20, 4], [10, nan]],
        ["tea", "pie"],
        list(DAYS),
        covariates={"rain": [0, 1, 0], "ad": [[1, 0], [0, 1], [0, 0]]},
    )


def test_prices_are_filled_where_a_product_was_not_on_offer(history):
    assert history.prices[:, 1].tolist() == [5, 5, 5]
    assert "periods on offer" in history._repr_html_()
    with pytest.raises(ValueError, match="prices must be finite"):
        nrm.SalesHistory([[1], [nan]], [[1], [1]])


def test_some_periods_and_products_keep_their_dates_and_covariates(history):
    for later in (history[1:], history[-2:], history[history.dates > DAYS[0]]):
        pie = later.select(["pie"])
        assert_array_equal(pie.sales, [[4], [nan]])
        assert_array_equal(pie.dates, DAYS[1:])
        assert (len(pie), pie.periods) == (2, list(DAYS[1:]))
        assert [values.tolist() for values in pie.covariates.values()] == [[[1], [0]]] * 2
    with pytest.raises(ValueError, match="none of the history's 3 periods"):
        history[3:]
    with pytest.raises(TypeError, match="select"):
        history["tea"]


def test_only_dates_give_dates():
    def dates(periods):
        return nrm.SalesHistory([[1]], [[1]], periods=periods).dates

    assert dates([2024]) is dates(["week 1"]) is dates(None) is None
    for march in ("2024-03-01", pd.Period("2024-03"), pd.Timestamp("2024-03-01", tz="Asia/Tokyo")):
        assert dates([march]) == np.datetime64("2024-03-01")


def test_frames_are_matched_by_name_in_rows_and_columns(history):
    def frame(values):
        return pd.DataFrame(values, DAYS, history.products)

    prices, sales, ad = frame(history.prices), frame(history.sales), frame(history.covariates["ad"])
    rain = pd.Series([0, 1, 7], DAYS)
    for periods in (None, DAYS, DAYS.to_numpy(), DAYS.date, DAYS.astype(str)):
        for form in (pd.DataFrame.copy, pd.DataFrame.to_dict, dict):
            again = nrm.SalesHistory(
                form(prices.iloc[[1, 2, 0]]),
                form(sales.iloc[::-1, ::-1]),
                periods=periods,
                covariates={"ad": form(ad.iloc[::-1, ::-1]), "rain": rain[::-1]},
            )
            assert again.products == ("tea", "pie")
            assert_array_equal(again.dates, DAYS)
            assert_array_equal(again.prices, history.prices)
            assert_array_equal(again.sales, history.sales)
            assert_array_equal(again.covariates["ad"], ad)
            assert again.covariates["rain"][:, 0].tolist() == [0, 1, 7]
    assert nrm.SalesHistory(prices, sales, ["pie", "tea"]).sales[1].tolist() == [4, 20]
    for wrong in (sales.rename(columns={"pie": "pye"}), sales.shift(1, freq="D")):
        with pytest.raises(ValueError, match="sales must be labelled"):
            nrm.SalesHistory(prices, wrong)


def test_columns_of_one_frame_go_together_whatever_its_index():
    rows = pd.DataFrame({"week": [7, 8], "day": DAYS[:2], "tea": [2, 3], "rain": [0, 1]}, [5, 2])
    history = nrm.SalesHistory(
        rows[["tea"]],
        10 * rows[["tea"]][::-1],
        periods=rows.week[::-1],
        covariates=rows[["rain"]][::-1],
        dates=rows.day[::-1],
    )
    assert (history.periods, history.sales.tolist()) == ([7, 8], [[20], [30]])
    assert history.covariates["rain"].tolist() == [[0], [1]]
    assert_array_equal(history.dates, DAYS[:2])
