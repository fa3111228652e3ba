"""The names that iiRDS fixes."""

MEDIA_TYPE = "application/iirds+zip"
METADATA = "META-INF/metadata.rdf"
EXTENSION = ".iirds"
