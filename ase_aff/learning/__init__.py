"""Active learning: the loop, its run folder, and the reference methods that give labels."""
