"""Demand fitted to a sales history: what a fit offers, whichever model it is."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from nrm._support import Array, checks
from nrm._support.display import as_html
from nrm._support.warn import warn
from nrm.model import Problem
from nrm_extras.fitting.fit_linear import LinearFit, usual
from nrm_extras.fitting.fit_log import LogFit
from nrm_extras.fitting.misleading import POSSIBLE
from nrm_extras.histories.history import SalesHistory
from nrm_extras.markets.varying import Varying

if TYPE_CHECKING:
    import pandas as pd

MODELS = ("log", "linear")
HELD_OUT = 0.25  # the share of a history that `score` keeps back


@dataclass(frozen=True, eq=False, repr=False)
class DemandFit:
    """What `fit_demand` returns: a demand model, and how far the history supports it.

    Attributes
    ----------
    history : SalesHistory
        The data that were fitted: T periods of N products.
    demand : Demand
        The model to use, for an ordinary period with the covariates at their means. It differs
        from `alpha` and `B` only as `notes` say.
    alpha, alpha_se : ndarray, shape (N,)
        The intercepts and their standard errors, in units a period.
    B, B_se : ndarray, shape (N, N)
        The slopes and their standard errors. ``B[i, j]`` is the change in product i's units a
        period when product j's price rises by one. The linear model's are from plain least
        squares, with NaN where the history cannot tell. The log model's, with `alpha`, are its
        tangent at the history's geometric mean prices.
    unidentified : tuple of str
        The products whose price never changes, or moves only together with something else.
    notes : tuple of str
        What is doubtful in the history, and what was assumed or repaired.
    effects : dict of str to ndarray, shape (N,)
        What one more of each covariate adds: to units a period in the linear model, and to their
        logarithm in the log model.
    model : str
        ``"linear"`` or ``"log"``.
    estimator : object
        The model's own working, which the methods below consult. It is not public.
    """

    history: SalesHistory
    demand: Any
    alpha: Array
    B: Array
    alpha_se: Array
    B_se: Array
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]
    effects: dict[str, Array] = field(default_factory=dict)
    model: str = "linear"
    estimator: Any = None

    def predict(self, later: SalesHistory) -> Array:
        """Forecast sales from prices, dates and covariates.

        The log model forecasts a typical period, which keeps absolute error least. Where sales
        are very uneven, their mean is higher; `demand` gives means.

        Parameters
        ----------
        later : SalesHistory
            The periods to forecast, with the fit's products and covariates, matched by name. Its
            sales are not read. Without dates, its periods are taken to follow the history's.

        Returns
        -------
        ndarray, shape (periods, N)
            Units, never negative, with the products in the fit's order.
        """
        if not isinstance(later, SalesHistory):
            raise TypeError(f"later must be a SalesHistory, as from read_sales, got {later!r:.80}")
        missing = [name for name in self.effects if name not in later.covariates]
        if missing:
            raise ValueError(
                f"later lacks the covariates {missing}, which the fit uses; read it with "
                f"covariates={list(self.effects)}"
            )
        return self.estimator.forecast(self._matched(later))

    def score(self, later: SalesHistory | None = None) -> pd.DataFrame:
        """Compare both models and the plain mean on periods that none of them has seen.

        Parameters
        ----------
        later : SalesHistory, optional
            The periods to forecast. By default they are the last quarter of the history, and the
            models are fitted afresh to the rest.

        Returns
        -------
        pandas.DataFrame
            Absolute error in percent of the units sold. The columns are ``log``, ``linear`` and
            ``mean``; a row for each product is followed by one for ``all products``. A model that
            the history is too short for has NaN.
        """
        import pandas as pd

        later, forecasts = self.held_out(later)
        errors = {}
        for name, forecast in forecasts.items():
            sales = np.where(np.isnan(forecast), np.nan, later.sales)
            error = np.nansum(np.abs(forecast - sales), axis=0)
            sold = np.nansum(sales, axis=0)
            sold = np.append(sold, sold.sum())
            errors[name] = 100 * np.append(error, error.sum()) / np.where(sold > 0, sold, np.nan)
        return pd.DataFrame(errors, [*self.history.products, "all products"])

    def held_out(self, later: SalesHistory | None = None) -> tuple[SalesHistory, dict[str, Array]]:
        """The forecasts behind `score`.

        Parameters
        ----------
        later : SalesHistory, optional
            The periods to forecast; by default, the last quarter of the history.

        Returns
        -------
        SalesHistory
            Those periods.
        dict of str to ndarray, shape (periods, N)
            The forecasts ``log``, ``linear`` and ``mean``: NaN where one had too little to go on.
        """
        past, forecasts = self.history, {}
        if later is not None:
            forecasts[self.model] = self.predict(later)
            later = self._matched(later)
        elif len(past) < 2:
            raise ValueError("a history of one period has none to hold out; pass later=")
        else:
            cut = int((1 - HELD_OUT) * len(past))
            past, later = past[:cut], past[cut:]
        known = usual(past, past.prices) > 0
        products = [past.products[j] for j in np.flatnonzero(known)]
        for model in set(MODELS) - set(forecasts):
            forecasts[model] = np.full(later.sales.shape, np.nan)
            if products and (model == "log" or len(past) >= len(products) + 2):
                forecasts[model][:, known] = _fit(past.select(products), model).predict(later)
        mean = np.where(known, usual(past, past.sales), np.nan)
        forecasts["mean"] = np.tile(mean, (len(later), 1))
        return later, {name: forecasts[name] for name in (*MODELS, "mean")}

    def summary(self) -> pd.DataFrame:
        """One row a product: its mean price and units, its elasticity with a 95% interval, the
        noise, and the effect of each covariate. The log model adds whether the history leaves the
        elasticity ``in doubt``; `notes` say why. Where prices seem to have followed demand, or
        changed mostly by brief cuts, the interval takes in all of -5 to 0."""
        import pandas as pd

        table = {
            "mean price": usual(self.history, self.history.prices),
            "mean units": usual(self.history, self.history.sales),
        }
        table |= self.estimator.summary()
        low, high = (np.where(self.estimator.misleading.concerned, e, np.nan) for e in POSSIBLE)
        table["elasticity low"] = np.fmin(table["elasticity low"], low)
        table["elasticity high"] = np.fmax(table["elasticity high"], high)
        table |= {f"effect of {name}": effect for name, effect in self.effects.items()}
        return pd.DataFrame(table, self.history.products)

    def season(self, problem: Problem, seed: int | None = None) -> Varying:
        """The log model's demand over a season that follows the history.

        Unlike `demand`, it allows for the time of year, the trend and the problem's `traffic`, as
        a policy does after `warm_start`.

        Parameters
        ----------
        problem : Problem
            It gives the number of periods, and any `traffic`.
        seed : int, optional
            With a seed, the result is a random draw from the posterior: a demand that could also
            have made the history. Whatever is computed from many draws gets an interval.

        Returns
        -------
        Varying
            Each product's mean demand over the season, times one pattern that averages one.
        """
        if not isinstance(self.estimator, LogFit):
            raise ValueError('only a fit with model="log" has an outlook; use fit.demand')
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {problem!r:.80}")
        rng = None if seed is None else np.random.default_rng(checks.whole("seed", seed, 0))
        return self.estimator.season(problem, rng)

    def _matched(self, later: SalesHistory) -> SalesHistory:
        """The fit's products, by name; by position if `later` has no names of its own."""
        products = self.history.products
        unnamed = later.products == checks.labels("products", None, len(products), "product")
        if unnamed and set(products) != set(later.products):
            return later
        return later.select(products)

    def __repr__(self) -> str:
        title = f"{self.model.capitalize()} demand fitted to {self.history!r}."
        return " ".join([title, *self.notes])

    def _repr_html_(self) -> str:
        return as_html(self, self.summary())


def fit_demand(history: SalesHistory, model: str = "linear") -> DemandFit:
    """Estimate how sales respond to prices.

    Parameters
    ----------
    history : SalesHistory
        Prices and units sold of N products, with any dates and covariates. Each product is fitted
        on the periods in which it was on offer.
    model : {"linear", "log"}
        ``"linear"`` is the paper's D(p) = α + B p, by least squares on all prices and the
        covariates. It needs N + 2 periods. ``"log"`` is multiplicative, with elasticities that
        borrow strength across products, shrunk cross effects, covariates, weekday and yearly
        patterns, and a level that may move. It suits real sales better, and it is the model that
        ``Resolving(problem, model="log")`` learns.

    Returns
    -------
    DemandFit
        Its ``demand`` is ready for `simulate`, `solve_fluid` and `frontier`.

    Warns
    -----
    UserWarning
        Once for each of the fit's ``notes``.

    Examples
    --------
    >>> import nrm
    >>> history = nrm.SalesHistory([[1], [2], [3], [4]], [[31], [19], [9], [1]], ["tea"])
    >>> fit = nrm.fit_demand(history)
    >>> fit.alpha.round(1), fit.B.round(1)
    (array([40.]), array([[-10.]]))

    Sales of 1200 / p² have an elasticity of -2:

    >>> history = nrm.SalesHistory([[2], [4], [1], [5], [2]], [[300], [75], [1200], [48], [300]])
    >>> fit = nrm.fit_demand(history, model="log")
    >>> fit.summary()["elasticity"].round(1).tolist()
    [-2.0]
    """
    if not isinstance(history, SalesHistory):
        raise TypeError(f"history must be a SalesHistory, as from read_sales, got {history!r}")
    if model not in MODELS:
        raise ValueError(f"model must be 'linear' or 'log', got {model!r}")
    names = np.array(history.products, dtype=object)
    absent = np.isnan(history.sales).all(axis=0)
    if absent.any():
        raise ValueError(
            f"history has no period in which {list(names[absent])} was on offer; leave it out "
            "with history.select"
        )
    free = usual(history, history.prices) == 0
    if free.any():
        raise ValueError(f"history has no positive price for {list(names[free])}")
    fit = _fit(history, model)
    for note in fit.notes:
        warn(note, stacklevel=2)
    return fit


def _fit(history: SalesHistory, model: str) -> DemandFit:
    estimator = LogFit(history) if model == "log" else LinearFit(history)
    return DemandFit(
        history,
        estimator.demand,
        estimator.alpha,
        estimator.B,
        estimator.alpha_se,
        estimator.B_se,
        tuple(history.products[j] for j in np.flatnonzero(estimator.unidentified)),
        tuple(estimator.notes),
        dict(zip(history.covariates, estimator.effects.T, strict=True)),
        model,
        estimator,
    )
