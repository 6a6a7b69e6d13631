"""Designing mixtures of fixed tilts, the method of Chan and Lai."""
