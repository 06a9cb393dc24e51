"""Half-sparse matrices, the factor R, and coordinates in which rows are well conditioned."""
