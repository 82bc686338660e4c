"""On a price list, what each vector has itself sold."""

import numpy as np

from nrm._support import Array, kernel
from nrm.model import PriceList, Problem

MISFIT = 0.2  # how far one listed vector may lie off a fitted curve
NEARBY = 0.01  # a price this close to a listed one, relatively, is that price as a shop rounds it
LAST_DIGITS = 1e-9


def listed_vectors(problem: Problem) -> Array:
    """Vectors x products. A range has none."""
    if isinstance(problem.prices, PriceList):
        return problem.prices.vectors.copy()
    return np.zeros((0, len(problem.products)))


def corrected(
    guess: Array, variance: Array, noise: Array, usual: Array, tallies: Array
) -> tuple[Array, Array]:
    """The mean and variance of sales at each vector.

    A few prices need not lie on a curve. So the curve's `guess` is only a normal prior for each
    vector, its `variance` widened by MISFIT, which that vector's own `tallies` then update.
    `noise` is the variance of sales in a period that sells the `usual` amount.
    """
    prior_variance = variance + MISFIT**2 * (guess**2 + noise)
    # As with counts, a vector that sells more than usual is noisier too.
    noise = noise * np.maximum(guess / np.where(usual > 0, usual, np.inf), 1)
    periods, sales = tallies[:, :, 0], tallies[:, :, 1]
    variance = 1 / (1 / prior_variance + periods / noise)
    return variance * (guess / prior_variance + sales / noise), variance


@kernel
def tally(tallies: Array, vectors: Array, prices: Array, sales: Array, factors: Array) -> None:
    """Add each period to the vector nearest its prices, if that is near enough.

    A period in which demand was `factors` times the usual counts as that many periods.
    """
    for t in range(len(prices)):
        nearest = NEARBY
        for k in range(len(vectors)):
            nearest = min(nearest, _distance(prices[t], vectors[k]))
        for k in range(len(vectors)):
            if _distance(prices[t], vectors[k]) <= nearest:
                for j in range(prices.shape[1]):
                    if not np.isnan(sales[t, j]):
                        tallies[k, j, 0] += factors[t, j]
                        tallies[k, j, 1] += sales[t, j]


@kernel
def _distance(prices: Array, vector: Array) -> float:
    """The largest relative gap. A listed price rounded to whole cents is always near enough."""
    largest = 0.0
    for j in range(len(prices)):
        gap = abs(prices[j] - vector[j])
        share = gap / vector[j] if gap else 0.0
        cents = 100 * prices[j]
        if abs(cents - np.rint(cents)) < LAST_DIGITS and 100 * gap < 0.5 + LAST_DIGITS:
            share = min(share, NEARBY)
        largest = max(largest, share)
    return largest
