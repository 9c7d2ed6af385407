"""Floor 2: Gaussian belief propagation on one shard."""
