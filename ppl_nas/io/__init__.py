"""File formats, with one tolerant table reader under all tabular input."""
