"""The optional engine: Numba twins of the innermost loops. The torch code defines them."""
