"""Floor 5: one module for each public call."""
