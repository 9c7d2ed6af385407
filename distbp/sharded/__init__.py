"""The mathematics of a model that no process holds: each shard's part of the gate, the proof and the blocks."""
