"""Files on disk, and results as text."""
