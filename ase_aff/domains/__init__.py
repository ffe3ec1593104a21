"""What a model is for, and how frames become its data."""
