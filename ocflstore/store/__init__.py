"""The front door: `Store` and `StoredObject`, which hand each call to the folder that does it."""
