"""What knows nothing of the game: the numba bridge, random streams, storage, limits and errors."""
