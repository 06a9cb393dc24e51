"""Jobs that read and write Spark tables, and coresets that are kept in them."""

import json
import uuid
from datetime import date

import pandas as pd
import pytest

import dcoreset
from jobs import sample_trips
from tests.support import ROOT, services
from tests.support.reading import written

PROBLEM = {"target": "minutes", "features": "distance,zone", "loss": "huber", "size": 300}


@pytest.fixture(scope="module")
def trips(spark):
    frame = pd.concat(
        sample_trips.trips(date(2026, 1, n), 900).to_pandas().assign(n=n) for n in (1, 2)
    )
    spark.createDataFrame(frame).coalesce(1).write.mode("overwrite").saveAsTable("catalog_trips")
    return frame


@pytest.fixture
def run(tmp_path):
    def run_job(day=None, dry_run=False, **keys):
        lines = (f"{key} = {json.dumps(value, default=str)}" for key, value in keys.items())
        job = written(tmp_path, "\n".join(lines), "job.toml")
        return dcoreset.run(job, date=day, dry_run=dry_run)["results"][0]

    return run_job


def new_name():
    return f"core_{uuid.uuid4().hex[:8]}"


@pytest.mark.slow
def test_tables_are_reduced_solved_and_merged_on_spark(spark, trips, run, tmp_path):
    names, files = [new_name(), new_name()], [tmp_path / "1.parquet", tmp_path / "2.parquet"]
    query = "SELECT * FROM catalog_trips WHERE n = {date:%d}"
    run(
        "2026-01-01", command="reduce", sql=query, output=files[0], output_table=names[0], **PROBLEM
    )
    made = run(
        command="reduce",
        table="catalog_trips",
        where="n == 2",
        output=files[1],
        output_table=names[1],
        **PROBLEM,
    )
    assert (made["rows"], made["output_table"], spark.table(names[1]).count()) == (
        900,
        names[1],
        300,
    )
    assert run(command="solve", table=names[0]) == run(command="solve", coreset=files[0])
    run(command="merge", table=names, output_table=names[0])
    dcoreset.merge(files).save(files[0])
    assert dcoreset.solve(spark.table(names[0])) == dcoreset.solve(files[0])
    assert run(command="fit", table=names[0]) == run(command="solve", table=names[0])
    assert run(command="fit", table="catalog_trips", target="minutes")["rows"] == len(trips)


def test_a_spark_frame_holds_a_coreset_in_any_order(spark, monkeypatch):
    monkeypatch.setattr("dcoreset.results.spark._PIECE_BYTES", 999)
    table = sample_trips.trips(date(2026, 1, 1), 2000)
    core = dcoreset.reduce(table, **PROBLEM)
    frame = core.to_spark(spark, restorable=True)
    assert dcoreset.solve(frame.orderBy("distance")) == core.solve()
    with pytest.raises(dcoreset.InputError, match="edited"):
        dcoreset.info(frame.withColumn("distance", frame.distance * 2))
    with pytest.raises(dcoreset.InputError, match="holds no coreset"):
        dcoreset.merge(core.to_spark(spark))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"table": "catalog_trips", "output_table": "catalog_trips"}, "holds no coreset"),
        ({"table": "catalog_trips", "output_table": "nowhere.core"}, "'nowhere' does not exist"),
        ({"table": "absent", "output_table": "core"}, "Spark says: .*absent"),
        ({"sql": "SELECT FROM WHERE (", "output_table": "core"}, "Spark says"),
        ({"table": "catalog_trips", "output_table": "core", "engine": "dask"}, "only by the spark"),
        ({"table": "a", "sql": "b", "output_table": "core"}, "only one of 'table', 'sql'"),
        ({"table": ["a", "b"], "output_table": "core"}, "only merge reads several"),
        ({"table": "a", "command": "update"}, "update takes no 'table'"),
        ({"table": "a"}, "'output' is required"),
    ],
)
def test_what_a_spark_job_refuses(spark, trips, run, keys, message):
    with pytest.raises(dcoreset.InputError, match=message):
        run(**{"command": "reduce", **PROBLEM, **keys})


def test_a_dry_run_names_tables_and_runs_no_query(run):
    planned = run(dry_run=True, command="reduce", sql="SELECT (", output_table="core", **PROBLEM)
    assert planned == {"reads": ["SELECT ("], "writes": ["the table core"]}


def test_each_spark_job_names_its_pass(spark, tmp_path, monkeypatch):
    sample_trips.write(str(tmp_path), [date(2026, 1, 1)])
    context, seen = spark.sparkContext, []
    frame = type(spark.range(1))
    collect = frame.collect
    monkeypatch.setattr(
        frame,
        "collect",
        lambda self: (
            seen.append(context.getLocalProperty("spark.job.description")) or collect(self)
        ),
    )
    context.setJobDescription("my cell")
    dcoreset.reduce(tmp_path / "trips", **PROBLEM, engine="spark")
    assert seen == ["my cell (dcoreset pass 1: survey)", "my cell (dcoreset pass 2: sample)"]
    assert context.getLocalProperty("spark.job.description") == "my cell"
    context.setJobDescription(None)


MAKING_TABLES = """
import os
from pyspark.sql import SparkSession
spark = SparkSession.builder.getOrCreate()
spark.read.parquet(os.environ["LAKE"] + "/trips").write.saveAsTable("trips")
zones = [("airport", "outer"), ("suburb", "outer"), ("centre", "inner")]
spark.createDataFrame(zones, "zone string, district string").write.saveAsTable("zones")
"""


@pytest.mark.slow
def test_the_shipped_job_joins_two_tables_of_a_metastore(tmp_path, monkeypatch):
    """Each step is a process of its own, and only Hive's embedded metastore joins them."""

    def submit(*arguments):
        settings = ["catalogImplementation=hive", f"warehouse.dir={tmp_path}/warehouse"]
        settings = [f"spark.sql.{own}" for own in settings]
        settings += ["spark.driver.host=127.0.0.1", "spark.ui.enabled=false"]
        flags = [each for own in settings for each in ("--conf", own)]
        return services.run(
            "spark-submit", "--master", "local[2]", *flags, *arguments, cwd=tmp_path
        )

    monkeypatch.setenv("LAKE", str(tmp_path))
    sample_trips.write(str(tmp_path), [date(2026, 1, n) for n in (1, 2, 3)])
    submit(written(tmp_path, MAKING_TABLES, "tables.py"))
    script = ROOT / "jobs/spark_job.py"
    submit(script, ROOT / "conf/spark-tables.toml", "--date", "2026-01-03", "--size", 2000)
    solving = 'command = "solve"\ntable = "trips_coreset"\noutput = "model.json"'
    submit(script, written(tmp_path, solving, "solve.toml"))
    model = dcoreset.load(tmp_path / "model.json")
    assert model == dcoreset.solve(tmp_path / "coresets/joined-2026-01-03.parquet")
    assert (model.rows, model.size, [*model.coef][-1]) == (60_000, 2000, "district=outer")
