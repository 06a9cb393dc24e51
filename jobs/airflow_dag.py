"""The nightly job as an Airflow 3 DAG. Link this file into the DAGs' folder, and set $LAKE.

Each run has its own logical date, so any can be cleared and run again, and a backfill is safe:

    airflow backfill create --dag-id dcoreset_trips --from-date 2026-01-02 --to-date 2026-01-31

To try some dates with no server: python jobs/airflow_dag.py 2026-01-04 2026-01-02
"""

import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

from airflow.sdk import dag, task

CONF = Path(__file__).resolve().parents[1] / "conf"


@task(retries=2, retry_delay=timedelta(minutes=10))
def run_job(name: str, ds: str | None = None) -> None:
    """Run a job file for the run's date. A store's fault is retried, and bad data is not."""
    from airflow.sdk.exceptions import AirflowFailException

    import dcoreset  # here, as the scheduler parses this file over and over

    try:
        dcoreset.run(CONF / f"{name}.toml", date=ds)
    except dcoreset.InputError as error:
        raise AirflowFailException(str(error)) from error


@dag(
    schedule="15 2 * * *",
    start_date=datetime(2026, 1, 2, tzinfo=UTC),
    catchup=True,
    max_active_runs=1,  # of two updates at once, the slower would give way
)
def dcoreset_trips() -> None:
    update = run_job.override(task_id="update")("nightly")
    update >> run_job.override(task_id="solve")("nightly-solve")


trips = dcoreset_trips()

if __name__ == "__main__":
    dates = (datetime.fromisoformat(day).replace(tzinfo=UTC) for day in sys.argv[1:])
    sys.exit(any(trips.test(logical_date=date).state != "success" for date in dates))
