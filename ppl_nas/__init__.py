"""Probabilistic programming for airspace safety and prognostics."""
