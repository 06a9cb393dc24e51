"""No row is left out in silence."""

import numpy as np
import pytest

import dcoreset
from tests.support.tables import heavy_tailed, write_parts

FRAME = heavy_tailed(1000, 2).assign(gust=[1.0, 2.0, None, None, None] * 200, g=list("ab") * 500)
PROBLEM = {"target": "y", "features": "x0,gust"}
NOTE = "rows left out: 600 of 1,000 (60.0%); 'gust' is missing in 600"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "huber", "size": 50},
        {"loss": "absolute", "exact": True},
        {"penalty": "l1:auto"},
    ],
)
def test_a_fit_says_what_it_lost(engine, tmp_path, options):
    with pytest.warns(dcoreset.ResultWarning, match="'gust' is missing in 600"):
        model = dcoreset.fit(write_parts(FRAME, tmp_path, 3), **PROBLEM, **options, engine=engine)
    assert model.notes.count(NOTE) == 1
    assert "400 used, 600 dropped" in str(model)
    assert "400 used, 600 dropped" in model._repr_html_()
    assert NOTE in dcoreset.evaluate(model, FRAME).notes


def test_a_coreset_remembers_why(tmp_path):
    for half in (0, 1):
        dcoreset.reduce(FRAME[half::2], **PROBLEM, size=50).save(tmp_path / f"{half}.parquet")
    dcoreset.merge([tmp_path]).save(tmp_path / "both")
    core = dcoreset.load(tmp_path / "both")
    assert NOTE in core.notes
    assert NOTE in core.solve().notes
    assert "of 400 rows (600 more were dropped)" in repr(core)


@pytest.mark.parametrize(("lost", "is_noted"), [(10, False), (11, True)])
def test_one_row_in_a_hundred_needs_no_note(lost, is_noted):
    model = dcoreset.fit(FRAME.assign(gust=FRAME.x1.mask(FRAME.index < lost)), **PROBLEM)
    assert bool(model.notes) == is_noted
    assert f"{lost} dropped" in str(model)


def test_every_cause_is_named_once():
    frame = FRAME.assign(w=np.arange(1000) % 10, g=FRAME.g.mask(FRAME.index < 30))
    options = {"features": "log(x0 > 0),gust", "weights": "w", "loss": "logistic"}
    [note] = (n for n in dcoreset.reduce(frame, target="g", **options).notes if "%" in n)
    undefined = f"'log(x0 > 0)' is undefined in {(FRAME.x0 <= 0).sum()}"
    causes = ["'gust' is missing in 600", undefined, "the weight is zero in 100"]
    assert note.endswith(", ".join([*causes, "'g' is missing in 30"]))


def test_groups_show_their_total_and_do_not_flood_the_notes():
    frame = FRAME.assign(store=np.repeat(np.arange(11.0), np.diff([*range(0, 11 * 85, 85), 1000])))
    frame.loc[[*range(20), *range(100, 1000, 87)], "store"] = np.nan
    used = len(frame.dropna())
    for result in (dcoreset.fit, dcoreset.reduce):
        groups = result(frame, **PROBLEM, by="store")
        assert f"{used} used, {1000 - used} dropped" in repr(groups)
        assert any("lack a value of 'store'" in note for note in groups.notes)
        assert len(groups.notes) <= 6
        assert all("'gust' is missing" in "".join(own.notes) for own in groups.values())


def test_the_command_line_prints_the_rows(cli, tmp_path):
    data, model = write_parts(FRAME, tmp_path / "data", 1), tmp_path / "model.json"
    fitted = cli("fit", data, "--target=y", "--features=x0,gust", "-o", model)
    for done in (fitted, cli("evaluate", model, data)):
        assert ("400 used, 600 dropped" in done.out, NOTE in done.err) == (True, True)


def test_a_graph_says_what_it_lost():
    arcs = {"a": [1, 2, 3, None], "b": [2, 1, 3, 1]}
    kept = dcoreset.sparsify_graph(arcs, source="a", destination="b", size=2)
    assert kept.notes[-1].startswith("rows left out: 2 of 4 (50.0%); 'a' or 'b' is missing")
