"""Problem files, sales histories, and demand fitted to them."""
