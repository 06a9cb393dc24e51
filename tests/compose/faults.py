"""For a driver's container: prints what becomes of two faults on the Spark cluster at ADDRESS."""

import sys

import numpy as np
from pyspark import TaskContext

import dcoreset
from dcoreset.errors import ClusterError
from dcoreset.storage.faults import StorageError


class Unlucky(dcoreset.Loss):
    """Every task's first attempt meets a store that has given up."""

    convex = True

    def value(self, r):
        if (task := TaskContext.get()) and not task.attemptNumber():
            raise StorageError("the store is down")
        return np.logaddexp(r, -r) - np.log(2)


if __name__ == "__main__":
    limit = {"spark.driver.maxResultSize": "1m"}
    problem = {"target": "minutes", "features": "distance"}
    problem |= {"engine": "spark", "address": sys.argv[1], "engine_settings": limit}
    print(len(dcoreset.reduce("s3://lake/trips", **problem, loss=Unlucky(), size=500)))
    try:
        dcoreset.reduce("s3://lake/trips", **problem, size=100_000)
    except ClusterError as error:
        print(error)
