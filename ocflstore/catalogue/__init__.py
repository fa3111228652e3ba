"""A cache of what a root's inventories say, outside the root, and the questions that it answers."""
