"""Work on many objects that nobody watches. Each job can be killed, rerun, and overlapped."""
