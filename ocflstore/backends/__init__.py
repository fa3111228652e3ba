"""Bytes at paths: a local disk, S3, or anything that PyFilesystem2 opens."""
