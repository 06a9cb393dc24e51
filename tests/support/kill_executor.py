"""For spark-submit: reduce DATA to OUTPUT, and have an executor killed in the middle of pass 2.

Do the same while the groups of SHOPS are fitted, to OUTPUT-groups.json.
Then score DATA into OUTPUT-scores, and have a Python worker killed once it has written a file.
"""

import os
import sys
from functools import partial

import dcoreset
from dcoreset.storage import folders
from tests.support.fatal_writes import FatalFolder
from tests.support.losses import Fatal

if __name__ == "__main__":
    data, shops, output, marker = sys.argv[1:]
    loss = Fatal(marker, os.getpid(), executor=True)
    dcoreset.reduce(data, target="y", loss=loss, size=500, engine="spark").save(output)
    loss = Fatal(f"{marker}-groups", os.getpid(), executor=True)
    options = {"target": "y", "by": "shop", "exact": True, "engine": "spark"}
    dcoreset.fit(shops, **options, loss=loss).save(f"{output}-groups.json")
    folders.Folder = partial(FatalFolder, marker=f"{marker}-scoring")
    dcoreset.predict(dcoreset.fit(data, target="y"), data, f"{output}-scores", engine="spark")
