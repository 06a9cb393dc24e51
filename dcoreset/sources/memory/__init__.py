"""Tables that are objects: arrays, frames, and Dask's and Spark's collections."""
