"""Seasons, grids of seasons, and the instances to run them on."""
