"""Read-only sets of files: a folder, an archive, a stream, or a place in any backend."""
