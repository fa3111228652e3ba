"""The index of a root's journal, and keeping the two in step."""
