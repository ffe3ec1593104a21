"""Files that hold geometries and no labels, and SMILES: what a run starts from."""
