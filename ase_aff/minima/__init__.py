"""A molecule's conformers: the torsions that lead to them, the search, and their populations."""
