"""The fluid problem of section 2.2, whose optimum is the benchmark that defines regret::

    maximise  r(p) - costs · D(p) + φ(A D(p))   subject to  A D(p) <= γ

The seller may sell for only a share of the season, which is what a stock-out amounts to. Revenue
stays concave in (share x prices, share), so the problem stays convex and is always feasible.

Start at `solve.py`. `program.py` states one convex program, and `markets.py` puts each demand model
into it. `audit.py` checks the answer against what really sells, which `sales.py` works out.
"""
