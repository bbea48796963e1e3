"""GALAHAD's storage schemes, and the file formats MPS (for linear programs) and SIF (the Standard Input Format)."""
