"""Correcting a chain from recorded runs."""
