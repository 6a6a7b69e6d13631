"""The split chain of Section 3, and what its cycles estimate and check."""
