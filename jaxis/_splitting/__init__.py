"""Splitting: pilots that reach an event by copying the paths that near it, and the plans that they fix."""
