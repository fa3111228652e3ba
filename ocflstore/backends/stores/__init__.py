"""Any `ocflstore.storage.ObjectStore`, with all that the commit in a bucket needs beyond it."""
