"""Algorithm 1, one step a file. `season.py` puts the steps in the paper's order."""
