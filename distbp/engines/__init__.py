"""Floor 3: run shards and block tasks on threads, on Ray or in virtual time."""
