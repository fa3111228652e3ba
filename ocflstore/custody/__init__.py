"""Taking things down and putting mistakes right: purge, erase, roll back and rename."""
