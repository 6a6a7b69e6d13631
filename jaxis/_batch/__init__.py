"""Long jobs: checkpoints, shards, several hosts, sweeps and the command line."""
