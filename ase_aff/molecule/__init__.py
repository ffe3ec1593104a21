"""What a molecule is: its bonds and symmetry, and how a user's atoms map onto a model's.

Nothing is imported here, so that a reference's process, which needs only `electrons`, starts without SciPy.
"""
