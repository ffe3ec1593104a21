"""Active learning: the loop and its run folder."""
