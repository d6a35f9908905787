"""What every scheme stands on: compiling, caching, vectors, random streams and threads."""
