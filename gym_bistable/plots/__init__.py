"""Matplotlib pictures of results that the rest of the package computes."""
