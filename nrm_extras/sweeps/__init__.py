"""Grids of seasons, their workers and their checkpoints."""
