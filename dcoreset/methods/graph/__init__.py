"""Cut sparsifiers of directed graphs: the same two passes, over the rows of an incidence matrix."""
