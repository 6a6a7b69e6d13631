"""Fixed tilts in normal scores: the whole path as one normal step."""
