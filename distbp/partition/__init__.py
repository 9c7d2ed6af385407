"""Floor 1: splitting a graph into tiles and partitions."""
