"""The one verdict on an archive, its concerns and their advice, and all that shows them."""
