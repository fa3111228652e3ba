"""The account of a period: what came in, and how it was cared for."""
