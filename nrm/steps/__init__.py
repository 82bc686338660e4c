"""One file for each line of Algorithm 1. `nrm/algorithm.py` puts them in order."""
