"""Markets that are not the paper's: demand that changes, and made-up businesses."""
