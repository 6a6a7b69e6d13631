"""The evidence against a proposal, and the checks that weigh it."""
