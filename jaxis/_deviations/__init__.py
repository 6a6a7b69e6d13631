"""Large deviations: the rate function, and the search for dominating points."""
