"""The care of a root and of one object: making, recovery, drafts, upgrades and moving."""
