"""GALAHAD's storage schemes, and the file formats MPS and SIF."""
