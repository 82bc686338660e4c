"""The model of section 2: the problem, its prices, demand and regularizers."""
