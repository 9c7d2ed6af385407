"""Floor 4: one module for each public call."""
