"""The sync job: what to visit, and the copying of one object."""
