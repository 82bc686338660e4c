"""A seller's own prices are evidence about demand, since few sellers are far from their best."""

import numpy as np

from nrm._support import Array
from nrm.model import Problem
from nrm_extras.fitting.log_model.fitted import Fitted

MISPRICING = 0.3  # the standard deviation of a seller's log price around the best one
# Where stock is scarce, the evidence counts for more. A false belief that demand is inelastic then
# raises prices and leaves stock unsold, while pacing the stock corrects the opposite mistake.
SCARCE_MISPRICING = 0.12
SCARCE = 0.6  # a resource is scarce if the seller's prices would use more than this share of it
SHADOW_COST = 0.25  # the share of its margin that a sale is taken to cost in scarce resources


def given_sellers_prices(fit: Fitted, prices: Array, problem: Problem) -> Fitted:
    """The `fit`, after observing that profit is nearly flat around the seller's N `prices`.

    The slope of profit in log price j, as a share of product j's revenue, is 1 + Σᵢ wᵢⱼ Eᵢⱼ, where
    wᵢⱼ is product i's profit over that revenue. This is linear in the elasticities E, so it is one
    more observation for the regression, and the season's own sales can outweigh it.
    """
    curve, A = fit.curve(), problem.consumption
    sales, E = curve.mean(prices), curve.elasticities(prices)
    periods = problem.horizon if problem.traffic is None else problem.traffic.sum()
    uses_scarce = (A @ sales * periods > SCARCE * problem.inventory) @ A > 0
    profit = (prices - problem.costs) * (1 - SHADOW_COST * uses_scarce) * sales
    weights = np.outer(profit, 1 / (prices * sales))
    slope = 1 + (weights * E).sum(axis=0)
    # Scarce stock can justify any higher price, so there a price only argues against a rise.
    informative = ~uses_scarce | (slope > 0)
    # Near the best price, the slope changes with log price by about the own elasticity.
    sd = np.where(uses_scarce, SCARCE_MISPRICING, MISPRICING) * np.maximum(-E.diagonal(), 1)
    return fit.given(informative, weights, -slope, sd**2)
