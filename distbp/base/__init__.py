"""Floor 0: errors, progress, threads and the compiler, which every other floor uses."""
