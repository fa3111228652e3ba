"""Inventories, paths, digests, findings and errors. Nothing here does I/O."""
