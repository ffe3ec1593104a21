"""Q-Chem's output files and AIMD scratch folders."""
