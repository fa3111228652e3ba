"""A root's memory of its holdings and checks: the format of its files, and where they are kept."""
