"""Floor 1: sparse Cholesky."""
