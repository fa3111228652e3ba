"""The rolling fixity check."""
