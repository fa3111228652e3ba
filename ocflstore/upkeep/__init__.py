"""The care of a root and of one object: making, recovery, repair, copying, moving and purging."""
