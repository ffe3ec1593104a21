"""From a user's files to frames with labels in eV and Å."""
