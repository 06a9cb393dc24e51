"""Which level has no coefficient, and what a level gets that a model has not seen."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import dcoreset
from tests.support import ROOT
from tests.support.panels import dummies, panel

FRAME = panel(1500, firms=6)
ROLES = {"target": "y", "features": "x,firm,size"}
COMMONEST = FRAME.firm.mode()[0]


def baselines(model):
    levels = ((name, level) for name in ("firm", "size") for level in set(FRAME[name]))
    return [level for name, level in levels if f"{name}={level}" not in model.coef]


@pytest.mark.parametrize(
    ("baseline", "expected"),
    [
        ("first", ["f00000", "large"]),
        ("frequent", [COMMONEST, FRAME["size"].mode()[0]]),
        ("firm=f00003,size=small", ["f00003", "small"]),
        ({"size": "medium"}, ["f00000", "medium"]),
        (["frequent", "size=medium"], [COMMONEST, "medium"]),
    ],
)
def test_a_baseline_changes_the_coefficients_and_not_the_fit(baseline, expected, tmp_path):
    plain = dcoreset.fit(FRAME, **ROLES).predict(FRAME)
    dcoreset.reduce(FRAME, **ROLES, size=300, baseline=baseline).save(tmp_path / "core")
    for model in (
        dcoreset.fit(FRAME, **ROLES, baseline=baseline),
        dcoreset.load(tmp_path / "core").solve(),
        dcoreset.reduce(FRAME, **ROLES, size=300, baseline="firm=f00005").solve(
            baseline=["first", baseline] if isinstance(baseline, dict) else baseline
        ),
    ):
        assert baselines(model) == expected
        assert model.predict(FRAME) == pytest.approx(plain)


def test_a_chosen_baseline_reaches_an_interaction():
    roles = {"target": "y", "features": "firm,size,firm:size"}
    model = dcoreset.fit(FRAME, **roles, baseline="firm=f00002")
    assert not any("f00002" in name for name in model.coef) and not model.notes
    assert model.predict(FRAME) == pytest.approx(dcoreset.fit(FRAME, **roles).predict(FRAME))


def test_with_no_baseline_a_penalty_treats_the_levels_alike(engine):
    x = dummies(FRAME, ["x"], ["firm", "size"], every_level=True).drop(columns="(intercept)")
    theirs = Ridge(alpha=80).fit(x, FRAME.y)
    options = {**ROLES, "penalty": "l2:80", "baseline": "none", "engine": engine}
    for model in (
        dcoreset.fit(FRAME, **options),
        dcoreset.reduce(FRAME, **options, size=200).solve(),
    ):
        assert model.coef == pytest.approx(dict(zip(x, theirs.coef_, strict=True)))
        assert not model.notes and model.to_dict()["version"] == 6


def test_a_penalty_on_the_default_baseline_has_a_note():
    assert "--baseline none" in dcoreset.fit(FRAME, **ROLES, penalty="l1:1").notes[0]
    assert not dcoreset.fit(FRAME, **ROLES, penalty="l1:1", baseline="first").notes


@pytest.mark.parametrize(
    "options", [{"penalty": "l2:auto"}, {"penalty": "l1:3", "loss": "quantile:0.7", "exact": True}]
)
def test_with_no_baseline_the_levels_names_do_not_matter(options):
    renamed = FRAME.assign(firm=FRAME.firm.replace("f00000", "z"))
    one = dcoreset.fit(FRAME, **ROLES, **options, baseline="none")
    other = dcoreset.fit(renamed, **ROLES, **options | {"penalty": one.penalty}, baseline="none")
    assert one.objective == pytest.approx(other.objective, rel=1e-7)


def test_a_merge_keeps_a_chosen_baseline_and_refuses_to_mix_with_none():
    def halves(*choices):
        parts = zip((FRAME[:700], FRAME[700:]), choices, strict=True)
        return [
            dcoreset.reduce(part, **ROLES, size=200, penalty="l2:1", baseline=own)
            for part, own in parts
        ]

    assert baselines(dcoreset.merge(halves("firm=f00004", "firm=f00004")).solve())[0] == "f00004"
    assert baselines(dcoreset.merge(halves("none", "none")).solve()) == []
    with pytest.raises(dcoreset.InputError, match="baselines"):
        dcoreset.merge(halves("none", None))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "none"}, "needs a penalty"),
        ({"baseline": "last"}, "first, frequent, none or COLUMN=LEVEL"),
        ({"baseline": "x=1"}, "'firm', 'size'"),
        ({"baseline": "size=huge"}, "'huge' is not a level of 'size'"),
        ({"baseline": ["none", "size=small"], "penalty": "l2:1"}, "cannot be all of"),
        ({"baseline": "frequent", "intercept": False}, "no level is a baseline"),
    ],
)
def test_a_baseline_that_cannot_be_is_refused(options, message):
    with pytest.raises(dcoreset.InputError, match=message):
        dcoreset.fit(FRAME, **ROLES, **options)


@pytest.mark.parametrize(
    "options", [{}, {"loss": "huber:1", "size": 300}, {"features": "x,firm:z,size"}]
)
def test_an_unseen_level_gets_the_weighted_mean_of_the_others(options, tmp_path):
    dcoreset.fit(FRAME, **ROLES | options, weights="w").save(tmp_path / "model.json")
    model, new = dcoreset.load(tmp_path / "model.json"), FRAME[:20].assign(firm="new")
    shares = (FRAME.w * (FRAME.z**2 if "features" in options else 1)).groupby(FRAME.firm).sum()
    each = [model.predict(new.assign(firm=level)) for level in shares.index]
    expected = np.average(each, axis=0, weights=shares)
    assert model.predict(new, unseen="average") == pytest.approx(expected)
    scored = dcoreset.evaluate(model, new, loss="squared", weights="w", unseen="average")
    assert scored.objective == pytest.approx(new.w @ (new.y - expected) ** 2)


def test_each_group_has_its_own_average():
    models, new = (
        dcoreset.fit(FRAME, target="y", features="firm", by="size"),
        FRAME.assign(firm="new"),
    )
    assert models.predict(new, unseen="average") == pytest.approx(
        FRAME.groupby("size").y.transform("mean")
    )


def test_an_edited_model_has_no_average():
    model = dcoreset.fit(FRAME, **ROLES)
    model.coef["firm=f00001"] += 1
    with pytest.raises(dcoreset.InputError, match="mean effects"):
        model.predict(pd.DataFrame({"x": [0.0], "firm": "new", "size": "small"}), unseen="average")


def test_files_of_version_6_still_open():
    """Their rows had y = 1 + 2 x, plus 3 in the shop 9, plus 4 where a small shop had a sale."""
    rows = {"x": [1.0, 2.0], "shop": [7, 9], "size": ["small", "small"], "sale": [False, True]}
    model = dcoreset.load(ROOT / "tests/fixtures/model-v6-absorbed.json")
    assert model.exact and model.predict(rows) == pytest.approx([3, 12])
    assert model.effects()["level"].to_pylist()[:3] == ["7", "9", "large:false"]
    assert model.predict(rows | {"shop": [8, 8]}, unseen="average") == pytest.approx([4.5, 10.5])
    solved = dcoreset.load(ROOT / "tests/fixtures/coreset-v6-baselines.parquet").solve()
    assert solved.coef["shop=9"] == pytest.approx(1.5, rel=1e-6)
    assert solved.coef["shop=7"] == pytest.approx(-1.5, rel=1e-6)
