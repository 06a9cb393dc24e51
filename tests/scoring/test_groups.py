"""Looking coefficients up by group gives what each group's own model gives."""

import numpy as np
import pandas as pd
import pytest

import dcoreset
from dcoreset.scoring import groups as lookup


def sales(rows, seed):
    """Each shop sells only some of the brands."""
    random = np.random.default_rng(seed)
    shop, x = random.integers(0, 6, rows), random.normal(size=rows)
    brand = np.array([*"abcdefghij"])[shop + random.integers(0, 3 + seed, rows)]
    frame = pd.DataFrame(
        {"shop": shop, "x": x, "brand": brand, "size": random.choice([*"SL"], rows)}
    )
    frame = frame.assign(days=random.integers(1, 4, rows), w=random.integers(0, 3, rows))
    frame["v"] = list(random.normal(size=(rows, 2)))
    return frame.assign(
        y=random.poisson(np.exp(0.2 * shop * x.clip(-2, 2))), x=frame.x.mask(frame.index % 20 == 0)
    )


OPTIONS = {
    "numbers": {"features": "x,log(days)", "weights": "w"},
    "categories": {"features": "x,brand,size,brand:size", "penalty": "l2:1,10"},
    "slopes and vectors": {"features": "brand,x:brand,v", "loss": "huber"},
    "a link": {"features": "x,brand", "loss": "poisson", "offset": "log(days)"},
}


@pytest.mark.parametrize("unseen", ["baseline", "missing"])
@pytest.mark.parametrize("name", OPTIONS)
def test_each_row_gets_its_own_groups_model(name, unseen):
    models, frame = (
        dcoreset.fit(sales(900, 0), target="y", by="shop", **OPTIONS[name]),
        sales(600, 1),
    )
    scored, judged = (
        models.transform(frame, unseen=unseen),
        dcoreset.evaluate(models, frame, unseen=unseen),
    )
    for shop, rows in frame.groupby("shop"):
        own, found = (x[shop] if name == "categories" else [x[shop]] for x in (models, judged))
        for model, column, each in zip(own, scored.columns[frame.shape[1] :], found, strict=True):
            np.testing.assert_allclose(
                scored[column][rows.index], model.predict(rows, unseen=unseen)
            )
            alone = dcoreset.evaluate(*model._alone(), rows, unseen=unseen)
            assert each.notes == alone.notes
            aside = {"group": 0, "notes": 0}
            assert each.to_dict() | aside == pytest.approx(alone.to_dict() | aside)


def test_groups_may_have_more_levels_between_them_than_one_model_can(monkeypatch):
    frame = pd.DataFrame(
        {"shop": np.arange(9000) // 180, "item": (np.arange(9000) // 2).astype(str)}
    )
    frame["y"] = np.arange(9000) // 2 % 11
    models = dcoreset.fit(frame, target="y", features="item", by="shop")
    assert models.predict(frame) == pytest.approx(frame.y, abs=1e-9)
    monkeypatch.setattr(lookup, "_MOST_ENTRIES", 0)
    assert models.predict(frame) == pytest.approx(frame.y, abs=1e-9)


def test_a_notebook_shows_groups_and_lists_as_tables():
    frame = sales(900, 0).assign(shop=lambda f: "<b>" + (f.index % 41).astype(str))
    roles = {"target": "y", "features": "x"}
    models = dcoreset.fit(frame, **roles, by="shop")
    for result in (
        models,
        dcoreset.reduce(frame, **roles, by="shop"),
        dcoreset.evaluate(models, frame),
    ):
        page = result._repr_html_()
        assert "shop=&lt;b&gt;0" in page
        assert "<b>" not in page
        assert "and 16 more groups" in page
    path = dcoreset.fit(frame, **roles, penalty="l1:1,10")
    assert isinstance(path, list)
    assert "<td>l1:10</td>" in path._repr_html_()
