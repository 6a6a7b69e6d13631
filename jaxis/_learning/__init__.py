"""Exploring paths, and the training of a policy on them. Nothing here assumes a straight line or a single θ."""
