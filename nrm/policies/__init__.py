"""Pricing policies: Algorithm 1 in `ucb`, and its rivals beside it."""
