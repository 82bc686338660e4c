"""The model of the paper's section 2.

problem.py         what the seller knows, with prices.py, regularizers.py, traffic.py, replacing.py
demand.py          what the seller does not know, with noise.py
market.py          line 7: how a simulation turns prices into sales, with stock.py
"""

from nrm.model.demand import Demand, LinearDemand, check_demand
from nrm.model.market import Market
from nrm.model.prices import PriceList, PriceRange
from nrm.model.problem import Problem

__all__ = ["Demand", "LinearDemand", "Market", "PriceList", "PriceRange", "Problem", "check_demand"]
