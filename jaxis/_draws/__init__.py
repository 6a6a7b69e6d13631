"""A step as a function of elementary draws, each of which can be tilted on its own."""
