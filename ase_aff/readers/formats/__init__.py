"""One reader per kind of file. Each returns `Contents`."""
