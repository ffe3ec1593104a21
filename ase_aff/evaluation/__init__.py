"""Testing a model on labelled frames: scores, a verdict, a learning curve and a report."""
