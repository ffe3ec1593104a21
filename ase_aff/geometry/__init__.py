"""What is true of any atoms: their positions, charge and spin."""
