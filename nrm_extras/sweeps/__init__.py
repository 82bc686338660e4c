"""Grids of seasons, played in parallel.

Start at `sweep.py`, which lays out the grid and makes the table. `workers.py` decides where a
season is played, and `parcel.py` sends the user's code there. `checkpoint.py` keeps finished
seasons. Both of those use `fingerprint.py` to tell whether two pieces of code are the same.
"""
