"""The outputs of quantum chemistry programs, and what their readers share."""
