"""Taking things down and putting mistakes right: purge, erase, roll back, rename, reconcile."""
