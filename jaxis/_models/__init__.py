"""Laws, their combinations and Markov additive processes."""
