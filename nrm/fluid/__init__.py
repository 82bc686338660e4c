"""The fluid problem of section 2.2, whose optimum is the benchmark that defines regret::

    maximise  r(p) - costs · D(p) + φ(A D(p))   subject to  A D(p) <= γ

Here the seller may also sell for only a share of the season, as happens after a stock-out. That
makes the problem feasible however little stock there is. It stays convex, because revenue is still
concave when the variables are the share, and the prices multiplied by the share.

Start at `solve.py`, which chooses the convex programs to solve. `program.py` states one of them,
with the revenue and sales that `markets.py` writes down for each demand model. `audit.py` checks
the answer against mean sales in a simulation, which `sales.py` works out.
"""
