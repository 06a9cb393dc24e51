"""Run a job file on the cluster that spark-submit chose.

spark-submit --master spark://HOST:7077 jobs/spark_job.py conf/spark.toml [--date YYYY-MM-DD]
"""

import sys

from dcoreset.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:], "--engine", "spark"]))
