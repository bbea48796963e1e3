"""One file for each factorization library, the plans that drive them, and the choice among them."""
