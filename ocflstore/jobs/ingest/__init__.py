"""Many puts: the entries of a drop folder, or the rows of a list."""
