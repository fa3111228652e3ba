"""The one walk of a root, which finds its objects: by folders on a disk, and flat on S3."""
