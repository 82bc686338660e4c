"""Fitting a demand model to a sales history."""
