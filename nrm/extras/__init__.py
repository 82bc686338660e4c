"""What the paper does not need. It builds on the rest of `nrm`, which never imports it."""
