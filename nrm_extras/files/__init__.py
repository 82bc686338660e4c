"""Reading problem files and sales histories, and writing tables."""
