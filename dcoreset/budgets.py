"""The sizes at which a run changes how it works: what it reads at once, samples and holds.

They are not options. The right answer is the same under any budget, so tests lower them to send a
small table down the path of a large one. Read a budget where it is used, never at import.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

_MIB = 1 << 20


@dataclass(slots=True)
class Budgets:
    """A count of `values` is of 8-byte numbers, summed over all the rows that are held."""

    # Reading
    split_rows: int = 1 << 17
    batch_bytes: int = 32 * _MIB
    first_retry_seconds: float = 0.25  # each later wait is twice as long
    fetched_bytes: int = 256 * _MIB  # of a store's bytes, still encoded, for the split being read
    ahead_bytes: int = 128 * _MIB  # the same for the splits after it, for each core
    large_remote_bytes: int = 1_000_000_000  # from here, the user is told of an idle cluster
    least_splits: int = 64  # small files are joined only while about so many splits are left
    joined_bytes: int = 16 * _MIB  # of small files in one split

    # Reading text
    text_split_bytes: int = 32 * _MIB
    text_chunk_bytes: int = 4 * _MIB  # parsed at once
    text_sample_bytes: int = 1 << 17  # from which the dialect and the types are guessed
    text_record_bytes: int = _MIB  # the longest line

    # Reading Parquet
    parquet_streamed_bytes: int = 128 * _MIB  # a larger split is read piece by piece
    parquet_column_bytes: int = 3 * _MIB  # a streamed column holds a page and a dictionary, twice
    parquet_held_bytes: int = 192 * _MIB  # of a split that is too wide to stream

    # Sampling
    pilot_rows: int = 8_000  # at least
    pilot_rows_per_column: int = 200  # 20 times as many save a Huber fit a pass in one run of five
    whole_table_values: int = 400_000  # up to here, solving on every row is quicker than sampling
    reserve_rows: int = 100_000  # at least, from which one pass draws its coreset
    graph_pilot_arcs: int = 200_000  # at least
    graph_direct_vertices: int = 1_000  # so few that no fill-in can hurt a direct solve

    # Exact fits
    exact_passes: int = 15
    curvature_rows: int = 15_000  # at least, in the sample that gives a step its curvature
    curvature_rows_per_column: int = 1_500
    band_rows: int = 15_000  # a band has room for at least so many
    band_values: int = 16_000_000

    # Many levels
    factored_levels: float = 500  # times the cube root of the splits. More get the sparse method
    newton_passes: int = 60  # for one fit
    level_pairs: int = 50_000_000  # on the driver. With more, each product with them is a pass
    product_passes: int = 1_000  # of that kind, for one target and loss
    border_values: int = 20_000_000  # the absorbed levels, times those that are solved as dense

    # Holding results
    driver_bytes: float = math.inf  # the host's and the container's limits apply too
    cluster_values: int = 40_000_000  # in the sums behind clustered standard errors
    group_sample_values: int = 400_000_000  # in all the groups' results together
    group_task_bytes: int = 128 * _MIB  # of rows. A larger group is fitted by the whole cluster
    group_sorting_bytes: int = 64 * _MIB  # in one task, while it sorts rows into their groups
    prediction_file_bytes: int = 64 * _MIB  # a task holds a file's rows until it writes them
    merged_bytes: int = 64 * _MIB  # of coresets at once. A merge needs about a dozen times that
    footer_inputs: int = 20_000  # a longer list of input files is stored outside the footer


BUDGETS = Budgets()
