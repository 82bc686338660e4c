"""The estimator behind `model="log"`, for `fit_demand` and for the planning policies alike.

Read it in this order:

    demand      the curve that is estimated (`market` states it for `solve_fluid`)
    terms       what may explain sales: prices, covariates, the calendar, a moving level
    gaussian    the exact posterior of those terms, if log sales were Gaussian
    regression  real sales, with zeros and outliers, and variances that are learned
    fitted      the result, read as a curve and a forecast
    past        a history as data, and what it cannot show
    season      a season as data, after any history

`fitting/misleading.py` finds what in a history is not to be believed. A policy uses the model
through `policies/multiplicative.py`, and adds the evidence of `policies/sellers_prices.py`.
"""
