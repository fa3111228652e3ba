"""Where deliveries end: their receipts, and moving them out of a drop folder."""
