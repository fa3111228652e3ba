"""The way of a put or an edit, from a source to an inventory that is ready to be committed."""
