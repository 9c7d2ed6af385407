"""Floor 2: covers, intervals and their refinement."""
