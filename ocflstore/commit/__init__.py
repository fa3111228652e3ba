"""How a version enters an object, whole or not at all. Begin reading at `Transaction.commit`."""
