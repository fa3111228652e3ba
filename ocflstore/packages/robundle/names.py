"""The names that the specification of bundles fixes."""

MEDIA_TYPE = "application/vnd.wf4ever.robundle+zip"
MANIFEST = ".ro/manifest.json"
