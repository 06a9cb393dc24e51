"""Many groups are shared with helper processes, which must change nothing but the time."""

import os
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import dcoreset
from dcoreset.passes import crew, helper
from tests.support.losses import LogCosh
from tests.support.tables import write_parts

OPTIONS = {"target": "y", "features": "x,g", "by": "store"}


@pytest.fixture(scope="module")
def frame():
    random, rows = np.random.default_rng(0), 21_000
    frame = pd.DataFrame({"store": np.arange(rows) % 70, "x": random.normal(size=rows)})
    frame["g"] = random.choice(list("abc"), rows)
    return frame.assign(y=frame.store * frame.x + random.standard_t(3, rows))


@pytest.fixture
def calls(monkeypatch):
    """What helpers were asked. They are up before work starts, and none may outlive the test."""
    asked, hired, expect, call = Counter(), [], crew.Crew.expect, helper.Helper.__call__

    def expect_and_wait(self, groups):
        expect(self, groups)
        hired.extend(self._helpers)
        for seat in reversed([self._free.get() for _ in range(self._size)]):
            self._free.put(seat)

    def counted(self, action, *arguments):
        asked[action.__name__] += 1
        return call(self, action, *arguments)

    monkeypatch.setattr(crew.Crew, "expect", expect_and_wait)
    monkeypatch.setattr(helper.Helper, "__call__", counted)
    yield asked
    assert all(each._process.returncode is not None for each in hired)


def answers(models):
    return {key: (own.intercept, own.coef, own.objective, own.notes) for key, own in models.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "quantile:0.9", "size": 100},
        {"loss": "logistic", "target": "y > 0.1", "features": "g", "exact": True, "where": "x < 2"},
        {"covariance": "robust"},
    ],
    ids=["coreset", "exact", "errors"],
)
def test_a_fit_has_the_same_bits_as_on_one_thread(calls, frame, tmp_path, options):
    data, options = write_parts(frame, tmp_path, 9), OPTIONS | options
    alone = dcoreset.fit(data, **options, threads=1)
    assert not calls
    assert answers(dcoreset.fit(data, **options, threads=3)) == answers(alone)
    assert {"_summary", "start"} <= set(calls)


@pytest.mark.slow
def test_coresets_are_the_same_on_every_engine(calls, engine, frame, tmp_path):
    data, options = write_parts(frame, tmp_path, 2), OPTIONS | {"loss": "huber:1", "size": 60}
    alone = dcoreset.reduce(data, **options, threads=1)
    shared = dcoreset.reduce(data, **options, threads=2, engine=engine)
    assert shared.to_arrow().equals(alone.to_arrow())
    assert {"start", "resume"} <= set(calls)


def test_failures_and_errors_come_back(calls, frame, tmp_path):
    data = write_parts(frame.assign(y=frame.y.mask(frame.store > 9)), tmp_path, 9)
    with pytest.warns(dcoreset.ResultWarning, match="left out"):
        models = dcoreset.fit(data, **OPTIONS, threads=2)
    assert (list(models), list(models.failures)) == (list(range(10)), list(range(10, 70)))
    assert all("'y' is missing" in reason for reason in models.failures.values())
    with pytest.raises(dcoreset.InputError, match="the column 'y'"):
        dcoreset.fit(data, **OPTIONS, threads=2, missing="error")
    assert calls["_summary"] > 1


def test_the_users_own_loss_stays_in_this_process(calls, frame):
    assert len(dcoreset.fit(frame, **OPTIONS, loss=LogCosh(), threads=2)) == 70
    assert not calls


@pytest.mark.slow
@pytest.mark.parametrize("start", ["import os; os._exit(1)", "print('Welcome', flush=True)"])
def test_work_goes_on_without_a_helper_that_does_not_start(
    calls, frame, monkeypatch, tmp_path, start
):
    (tmp_path / "sitecustomize.py").write_text(start)
    monkeypatch.syspath_prepend(tmp_path)
    models = dcoreset.fit(frame, **OPTIONS, threads=2)
    assert answers(models) == answers(dcoreset.fit(frame, **OPTIONS, threads=1))
    assert not calls


def test_a_killed_helper_is_named(calls, frame, monkeypatch):
    call = helper.Helper.__call__

    def killed(self, *arguments):
        self._process.kill()
        return call(self, *arguments)

    monkeypatch.setattr(helper.Helper, "__call__", killed)
    with pytest.raises(OSError, match=r"a helper process ended with status -9.*--threads 1"):
        dcoreset.fit(frame, **OPTIONS, threads=2)


def test_what_a_library_prints_is_not_taken_for_a_reply():
    own = helper.Helper()
    try:
        assert own.takes(helper.packed(1))
        assert own(os.write, b"On entry to DLASCL") == 18  # to the file descriptor 1
        with pytest.raises(ZeroDivisionError):
            own(divmod, 0)
        assert own(max, 2) == 2
    finally:
        own.close()
