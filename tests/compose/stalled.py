"""For a driver's container: reduce the trips on ENGINE at ADDRESS, with workers that stall.

In pass 2 a worker makes /tmp/stalled and waits for /tmp/resume. Prints whether the coreset is the
local engine's.
"""

import platform
import sys
import time
from pathlib import Path

import numpy as np

import dcoreset

DRIVER = platform.node()


class Stalling(dcoreset.Loss):
    convex = True

    def value(self, r):
        while platform.node() != DRIVER and not Path("/tmp/resume").exists():
            Path("/tmp/stalled").touch()
            time.sleep(0.1)
        return np.logaddexp(r, -r) - np.log(2)


if __name__ == "__main__":
    engine, address = sys.argv[1:]
    problem = {"target": "minutes", "features": "distance,zone", "loss": Stalling(), "size": 500}
    there = dcoreset.reduce("s3://lake/trips", **problem, engine=engine, address=address)
    print(there.to_arrow() == dcoreset.reduce("s3://lake/trips", **problem).to_arrow())
