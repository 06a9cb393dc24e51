import numpy as np
import pytest

import dcoreset
from tests.support.days import Days, check_fit


@pytest.fixture
def days(tmp_path):
    made = Days(tmp_path)
    made.add(0, levels="cd")
    made.add(1, levels="bcd")
    return made


@pytest.mark.parametrize("on_change", ["error", "keep", "rebuild", "replace"])
def test_a_level_that_sorts_first_does_not_move_the_intercept(days, on_change):
    before = days.update(on_change=on_change).solve()
    for number, levels in ((2, "ac"), (3, "Ae")):
        days.add(number, levels=levels)
        if on_change in ("rebuild", "replace"):
            days.rewrite(0, levels="cd")
        core = days.update(on_change=on_change)
        days.check(baseline="b")
    assert core.solve().intercept == pytest.approx(before.intercept, abs=0.1)
    assert (core.info()["version"], "baseline" in "".join(core.notes)) == (1, False)


def test_merges_and_saved_models_agree(days, tmp_path):
    days.update()
    days.add(2, levels="ab")
    state, other = days.update(), Days(tmp_path / "other")
    other.add(5, levels="Ac")
    plain = dcoreset.reduce(other.data, target="y", features="x0,x1,g")
    days.frames |= other.frames
    for pair in ([state, plain], [plain, days.output]):
        check_fit(dcoreset.merge(pair, size=300).solve(), days.rows, "b")
    dcoreset.merge([plain, state], size=300).solve().save(tmp_path / "model.json")
    whole = dcoreset.fit(days.rows, target="y", features="x0,x1,g")
    found = dcoreset.load(tmp_path / "model.json").predict(days.rows)
    np.testing.assert_allclose(found, whole.predict(days.rows), atol=1e-7)


@pytest.mark.parametrize("on_change", ["rebuild", "replace"])
def test_a_baseline_with_no_rows_left(days, on_change):
    days.update(on_change=on_change)
    days.remove(1)
    with pytest.warns(dcoreset.ResultWarning, match="'g', 'b', has no rows left. It is now 'c'"):
        days.update(on_change=on_change)
    days.check(baseline="c")
    days.add(2, levels="bc")
    days.update(on_change=on_change)
    days.check(baseline="c")


def test_beside_a_vector_and_with_numbers_as_levels(tmp_path):
    days, options = Days(tmp_path), {"features": "v,n", "categorical": "n", "on_change": "error"}
    for number, levels in enumerate([[5, 10], [2, 5], [7, 1]]):
        days.add(number, n=levels * 150, v=lambda frame: list(frame[["x0", "x1"]].to_numpy()))
        days.update(**options)
    model = dcoreset.solve(days.output)
    assert list(model.coef) == ["v[0]", "v[1]", "n=1", "n=2", "n=7", "n=10"]
    rows = days.rows
    x = np.column_stack([rows.x0, rows.x1, *(rows.n == n for n in (1, 2, 5, 7, 10))])
    np.testing.assert_allclose(model.predict(rows), x @ np.linalg.lstsq(x, rows.y, rcond=None)[0])
