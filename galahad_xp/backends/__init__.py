"""The adapters: the only code that knows NumPy, SciPy, CuPy or a factorization library."""
