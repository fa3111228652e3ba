"""Archival packages. Each kind has its own module, and a line in `registry`."""
