"""Reading a storage root: its layout, its objects' inventories and content, and their validity."""
