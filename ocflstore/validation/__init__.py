"""The rules of OCFL 1.0 and 1.1, as findings with the specification's codes."""
