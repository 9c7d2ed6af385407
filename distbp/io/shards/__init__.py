"""Models that are stored, generated and answered one shard at a time."""
