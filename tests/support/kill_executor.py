"""For spark-submit: reduce DATA to OUTPUT, and have an executor killed in the middle of pass 2."""

import os
import sys

import dcoreset
from tests.support.losses import Fatal

if __name__ == "__main__":
    data, output, marker = sys.argv[1:]
    loss = Fatal(marker, os.getpid(), executor=True)
    dcoreset.reduce(data, target="y", loss=loss, size=500, engine="spark").save(output)
