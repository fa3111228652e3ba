"""What formats the files have: asking Siegfried, caching its opinions, and adding them up."""
