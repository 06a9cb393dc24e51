"""The unit of time: read every row group on 2 threads, and do nothing else."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow.parquet as pq


def read(task: tuple[Path, int]) -> int:
    return len(pq.ParquetFile(task[0]).read_row_group(task[1], use_threads=False))


if __name__ == "__main__":
    files = sorted(Path(sys.argv[1]).iterdir())
    tasks = [(f, group) for f in files for group in range(pq.read_metadata(f).num_row_groups)]
    with ThreadPoolExecutor(2) as pool:
        print(sum(pool.map(read, tasks)))
