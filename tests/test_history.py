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
