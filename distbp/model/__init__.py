"""Floor 1: the validated, scaled model."""
