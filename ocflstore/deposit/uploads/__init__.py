"""Uploads: files that arrive in pieces, and wait in the root until they are deposited."""
