"""Models with a state: chains, autoregressions and any Markov step."""
