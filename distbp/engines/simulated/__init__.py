"""The simulated engine: the peers of the real engines, driven in virtual time."""
