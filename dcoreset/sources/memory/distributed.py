"""Dask collections and Spark DataFrames, which only their own engine can read."""

from dcoreset.sources.memory.dask_collections import dask_source as dask_source
from dcoreset.sources.memory.spark_frames import spark_source as spark_source
