"""Each module here adds its commands when imported, and imports nothing heavy until run."""
