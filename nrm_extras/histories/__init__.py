"""A past season of sales, and how its columns are matched to the products of a problem."""
