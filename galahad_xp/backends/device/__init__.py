"""Sparse matrices that stay on their device, written once on the array API. A library supplies their products."""
