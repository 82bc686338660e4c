"""What the notebooks share, and the tools that run them."""
