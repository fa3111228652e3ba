"""The store: its objects, the commit that adds to them, and recovery."""
