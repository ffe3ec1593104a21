"""Labels and data sets: checking, choosing and storing them."""
