"""Estimates, their checks, and what is built on them."""
