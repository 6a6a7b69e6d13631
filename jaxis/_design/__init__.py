"""Searching an event and designing proposals for it."""
