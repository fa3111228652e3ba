"""A folder on a local disk: its files, its locks, and writing large files quickly."""
