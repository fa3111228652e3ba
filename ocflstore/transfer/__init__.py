"""File trees, the pipeline that hashes and copies them, and where deliveries go."""
