"""The checksums that a sender has stated: finding them, reading them, and checking the source."""
