"""The log model of a sales history, where it lies in time, and what it cannot show."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nrm._support import Array
from nrm_extras.fitting.log_model.fitted import Data, Fitted
from nrm_extras.fitting.log_model.terms import ELASTICITY, SECONDS, WEEKS_NEEDED, Bias, Rows
from nrm_extras.fitting.misleading import STEADY, Misleading, notes_on
from nrm_extras.histories.history import SalesHistory

TOGETHER = 0.9995  # two prices that correlate more than this move together
BRIEF_BIAS = 0.5  # brief cuts mislead this much, beside prices that followed demand
LATEST = 12  # periods, whose median price is the one that the seller has settled on
SKIPPED = 1.5  # a gap between dates of this many usual ones skips a period


def days_of(history: SalesHistory) -> Array:
    """Each period's days since 1970, or NaN if the history has no dates."""
    if history.dates is None:
        return np.full(len(history.prices), np.nan)
    return (history.dates - np.datetime64(0, "D")) / np.timedelta64(1, "D")


class Timeline:
    """Time counts periods, and is 0 in the history's last. Gaps between dates count too."""

    def __init__(self, days: Array) -> None:
        gaps = np.diff(days)
        self.dated = len(gaps) > 0 and bool((gaps > 0).all())
        self.days = days if self.dated else np.full(len(days), np.nan)
        self.time = np.arange(1.0 - len(days), 1.0)
        if self.dated:
            # Months differ in length, so the step is the mean of the gaps that skip no period.
            self.step = gaps[gaps < SKIPPED * np.median(gaps)].mean()
            self.time = self.time_of(days)

    def time_of(self, days: Array) -> Array:
        return (days - self.days[-1]) / self.step

    def after(self, periods: Any) -> tuple[Array, Array]:
        """The time and the days of a season's periods. A shop keeps its opening times."""
        if not self.dated:
            return (periods + 1).astype(float), np.full(len(periods), np.nan)
        ahead = (periods + 1) * self.step
        seconds = np.round(self.days * SECONDS)
        dates, times = (len(np.unique(part)) for part in np.divmod(seconds, SECONDS))
        # There are opening times if periods are a day or less, and most dates have most times.
        if self.step <= 1 and dates > 1 and 2 * len(seconds) > dates * times:
            cycle = SECONDS * (7 if dates >= 7 * WEEKS_NEEDED else 1)
            opens = np.unique((seconds - seconds[-1] - 1) % cycle + 1)
            later = cycle * (periods // len(opens)) + opens[periods % len(opens)]
            return later / SECONDS / self.step, (seconds[-1] + later) / SECONDS
        return ahead / self.step, self.days[-1] + ahead


class Past:
    """T periods of N products. `sales` is NaN where a product was not on offer."""

    def __init__(
        self,
        prices: Array,
        sales: Array,
        days: Array,
        covariates: Mapping[str, Array],
        random_prices: bool,
    ) -> None:
        self.random_prices = random_prices
        self.prices = prices
        self.sales = sales
        self.covariates = covariates
        self.timeline = Timeline(days)
        none = np.zeros(len(prices))
        values = stacked(covariates, covariates, prices.shape)
        self.rows = Rows(self.timeline.time, prices, self.timeline.days, values, none, none)
        # A giveaway says nothing of an elasticity.
        self.seen = ~np.isnan(sales) & (prices > 0)
        logs = np.ma.array(np.log(np.where(prices > 0, prices, 1.0)), mask=prices <= 0)
        offered = np.ma.array(logs, mask=~self.seen)
        self.reference = np.exp(offered.mean(axis=0).filled(logs.mean(axis=0).filled(0.0)))
        self._moves = (offered - np.log(self.reference)).filled(0.0)
        self.fixed = np.ptp(self._moves, axis=0) < STEADY
        self.unsold = ~(self.seen & (sales > 0)).any(axis=0)

    @classmethod
    def of(cls, history: SalesHistory) -> Past:
        return cls(
            history.prices,
            history.sales,
            days_of(history),
            history.covariates,
            history.random_prices,
        )

    def followed_by(self, other: Past) -> Past:
        """Two histories as one. Covariates are matched by name, and NaN where one lacks them."""
        names = sorted({*self.covariates, *other.covariates})
        values = [stacked(part.covariates, names, part.prices.shape) for part in (self, other)]
        return Past(
            np.vstack([self.prices, other.prices]),
            np.vstack([self.sales, other.sales]),
            np.concatenate([self.timeline.days, other.timeline.days]),
            dict(zip(names, np.concatenate(values, axis=1), strict=True)),
            self.random_prices and other.random_prices,
        )

    @cached_property
    def fitted(self) -> Fitted:
        sales = np.where(self.seen, self.sales, 0.0)
        return Fitted(Data(self.rows, sales, self.seen.astype(float), 0 * sales, self.reference))

    @cached_property
    def at_mean_level(self) -> Data:
        """The history with the movements of its level as known factors, whose mean is one.

        A fit to this ends at the history's mean level, wherever the history itself ended.
        """
        rows = self.rows
        levels = self.fitted.factors(rows.time, rows.days * np.nan, rows.traffic)
        mean = np.average(levels, axis=0, weights=self.seen + ~self.seen.any(axis=0))
        return self.fitted.data._replace(known=np.log(levels / mean))

    @property
    def rising(self) -> Any:
        """The products whose sales rise with price, unless only chance can explain that."""
        return (np.diag(self.fitted.elasticities) > 0) & (not self.random_prices)

    @property
    def doubtful(self) -> Any:
        """The products whose sales are not shown to fall as their price rises."""
        return self.fitted.unclear | self.fixed | self.unsold | self.misleading.concerned

    @cached_property
    def misleading(self) -> Misleading:
        fitted, shares = self.fitted, self.fitted.revenue_shares[:, None]
        effects, errors = shares * fitted.elasticities, shares * np.sqrt(fitted.elasticity_variance)
        return Misleading(self.prices, self.sales, effects, errors, self.random_prices)

    def bias_at(self, reference: Array) -> Bias:
        """How to discount this history, in a fit with these N `reference` prices."""
        followed, cuts = self.misleading.followed_demand, self.misleading.brief_cuts
        own = np.maximum(self.rising | followed, BRIEF_BIAS * cuts)
        measured = self.fitted.curve().elasticities(reference).diagonal()
        steepest = np.where(cuts, measured, -np.inf)
        return Bias(own, bool(followed.any()), self._median_prices(0), steepest)

    @cached_property
    def latest_prices(self) -> Array:
        return self._median_prices(-LATEST)

    def _median_prices(self, start: int) -> Array:
        charged = np.ma.array(self.prices, mask=~self.seen)[start:]
        return np.ma.median(charged, axis=0).filled(self.reference)

    @property
    def together(self) -> Any:
        size = np.linalg.norm(self._moves, axis=0)
        unit = self._moves / np.where(self.fixed, np.inf, size)
        return (np.abs(unit.T @ unit) > TOGETHER).sum(axis=0) > 1

    def notes(self, products: Sequence[str]) -> list[str]:
        """A sentence for each kind of doubt, naming the products that it concerns."""
        fixed = self.fixed & ~self.unsold
        tested = ~self.fixed & ~self.unsold
        rising = tested & self.rising
        unclear = tested & self.fitted.unclear & ~rising
        findings = {
            "{} never sold, so the history cannot show an elasticity.": self.unsold,
            "The price of {} never changes, or hardly, so the history cannot show an elasticity: "
            f"one is borrowed from the other products, or else {ELASTICITY:g} is assumed.": fixed,
            "The history shows no fall in demand for {}: sales rise with price, as they do when "
            "prices follow demand. Unless you say that they were random, with random_prices=True, "
            "the elasticity is mostly borrowed or assumed; test it in small steps.": rising,
            "The history cannot show an elasticity for {}: a fall in demand with price is not "
            "clear, even with what the other products show.": unclear,
            "The prices of {} move together, so their effects cannot be identified apart: each is "
            "assumed to affect mainly its own product.": self.together,
        }
        return notes_on(products, findings | self.misleading.findings)


def stacked(covariates: Mapping[str, Array], names: Iterable[str], shape: tuple[int, ...]) -> Array:
    """C x T x N: the covariates with these C `names`, each of `shape` T x N, and NaN if absent."""
    values = [covariates.get(name, np.full(shape, np.nan)) for name in names]
    return np.array(values, dtype=float).reshape(-1, *shape)
