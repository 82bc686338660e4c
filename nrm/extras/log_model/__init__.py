"""The estimator behind `model="log"`, for `fit_demand` and for the planning policies alike.

`terms` lists what may explain sales, `regression` fits it, `posterior` reads the result as a
`demand` model and a forecast, and `belief` keeps the data of a season.
"""
