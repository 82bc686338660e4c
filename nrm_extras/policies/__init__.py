"""Policies to compare with: estimators, a planner, and the decision rules that combine them."""
