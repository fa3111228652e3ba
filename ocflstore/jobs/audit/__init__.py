"""The rolling fixity check, its history, and what it reports."""
