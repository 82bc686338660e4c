"""All that is not the paper: sweeps, plots, other policies, and the tools for one's own data.

Use it through `nrm`, as in `nrm.sweep`. The module paths in this package are not public.
"""
