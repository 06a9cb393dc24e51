"""Very many levels are found as a Python dictionary would find them."""

import numpy as np
import pyarrow as pa
import pytest

import dcoreset
from dcoreset.table import lookup
from dcoreset.table.lookup import Lookup

RANDOM = np.random.default_rng(0)
NUMBERS = RANDOM.permutation(60_000)
KINDS = {
    "floats": lambda n: pa.array(n / 8 - 99, mask=n % 101 == 0),
    "text": lambda n: pa.array(
        [None if v % 101 == 0 else "é" * (v % 19) + str(v) for v in n.tolist()]
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("do_hashes_collide", [False, True])
def test_positions_are_a_dictionarys(kind, do_hashes_collide, monkeypatch):
    if do_hashes_collide:
        hashes = lookup.text_hashes
        monkeypatch.setattr(lookup, "text_hashes", lambda text: hashes(text) >> np.uint64(50))
    known, values = KINDS[kind](NUMBERS[:20_000]), KINDS[kind](NUMBERS[::-7])[3:]
    places = {value: place for place, value in enumerate(known.to_pylist()) if value is not None}
    assert Lookup(known)(values).tolist() == [places.get(own, -1) for own in values.to_pylist()]


@pytest.mark.parametrize("gap", [1, 7, 10**9])
def test_whole_numbers_near_or_far_apart(gap, budgets):
    budgets(split_rows=15_000)
    ids = (NUMBERS % 30_000 - 5) * gap
    table = pa.table({"id": ids, "y": ids / gap + NUMBERS // 30_000})
    model = dcoreset.fit(table, target="y", absorb="id")
    assert model.effects()["level"].to_pylist() == [str(own) for own in np.unique(ids)]
    assert model.predict(table) == pytest.approx(ids / gap + 0.5)
    strangers = pa.table({"id": [ids.min() - 1, ids.max() + 1, -(2**52), 2**52, 2**62]})
    assert np.isnan(model.predict(strangers, unseen="missing")).all()
