"""Proposal measures: how each draws a tilt and evaluates its likelihood ratio."""
