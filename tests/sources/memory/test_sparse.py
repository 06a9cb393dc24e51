import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.sparse import csr_array, csr_matrix, hstack
from scipy.sparse import random as random_matrix
from scipy.sparse.linalg import lsqr
from sklearn.datasets import dump_svmlight_file

import dcoreset
from tests.support import oracles
from tests.support.reading import written
from tests.support.tables import coefficients, least_squares


def sparse_problem(rows, width, density):
    random = np.random.default_rng(0)
    values = {"random_state": random, "data_rvs": random.standard_normal}
    x = csr_array(random_matrix(rows, width, density, "csr", **values))
    return x, 1 + x @ np.linspace(-1, 1, width) + 0.1 * random.laplace(size=rows)


X, Y = sparse_problem(4000, 12, 0.2)


def as_libsvm(request, zero_based):
    path = request.getfixturevalue("tmp_path") / "table.svm"
    dump_svmlight_file(X, Y, str(path), zero_based=zero_based, comment="made for a test")
    return path


def as_lists(request):
    path = request.getfixturevalue("tmp_path") / "table.parquet"
    pq.write_table(pa.table({"v": X.toarray().tolist(), "y": Y}), path)
    return path


def as_dask_blocks(request):
    request.getfixturevalue("dask_client")
    return da.from_array(X.toarray(), chunks=(900, 12)).map_blocks(csr_matrix), da.from_array(
        Y, 1000
    )


def as_spark_vectors(request):
    from pyspark.ml.linalg import Vectors

    rows = [
        (
            Vectors.dense(row)
            if i % 3
            else Vectors.sparse(12, {j: row[j] for j in row.nonzero()[0]}),
            y,
        )
        for i, (row, y) in enumerate(zip(X.toarray(), Y.tolist(), strict=True))
    ]
    return request.getfixturevalue("spark").createDataFrame(rows, ["v", "y"])


FORMS = {
    "csr": lambda request: (X, Y),
    "coo": lambda request: (X.tocoo(), Y),
    "libsvm from 0": lambda request: as_libsvm(request, True),
    "libsvm from 1": lambda request: as_libsvm(request, False),
    "lists": as_lists,
    "dask": as_dask_blocks,
    "spark": as_spark_vectors,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_sparse_form(request, tmp_path, form):
    data, dense = FORMS[form](request), X.toarray()
    expected = least_squares(dense, Y)
    np.testing.assert_allclose(coefficients(dcoreset.fit(data, target="y")), expected, atol=1e-10)

    dcoreset.reduce(data, target="y", size=400).save(tmp_path / "core")
    np.testing.assert_allclose(coefficients(dcoreset.solve(tmp_path / "core")), expected, atol=1e-8)

    model = dcoreset.core_elements(data, target="y", per_column=100, intercept=False)
    np.testing.assert_allclose(
        coefficients(model)[1:], oracles.core_elements(dense, Y, 100)[0], atol=1e-9
    )


@pytest.mark.slow
def test_a_wide_sparse_table_is_never_dense_and_its_coreset_stays_sparse():
    x, y = sparse_problem(120_000, 600, 0.01)
    tracemalloc.start()
    core = dcoreset.reduce((x, y), loss="absolute", size=12_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * 8 * np.prod(x.shape)
    assert core.to_arrow().nbytes < 0.05 * 8 * 12_000 * 600
    best = dcoreset.fit((x, y), loss="absolute", exact=True)
    assert best.exact
    assert best.objective < np.abs(y - core.solve().predict(x)).sum() < 1.04 * best.objective


@pytest.mark.slow
def test_the_widest_table(tmp_path):
    x, y = sparse_problem(40_000, 4096, 0.002)
    dcoreset.reduce((x, y), size=25_000).save(tmp_path / "core")
    expected = lsqr(hstack([np.ones((len(y), 1)), x]), y, atol=1e-13, btol=1e-13)[0]
    np.testing.assert_allclose(coefficients(dcoreset.solve(tmp_path / "core")), expected, atol=1e-6)


def test_levels_that_make_the_table_wide_as_they_merge():
    random = np.random.default_rng(0)
    site = np.sort(random.integers(400, size=300_000))
    frame = pd.DataFrame({"site": site, "t": 1.7e9 + random.normal(0, 50, len(site))})
    frame["y"] = site % 5 + 0.01 * (frame.t - 1.7e9) + random.normal(0, 1e-2, len(site))
    for loss in ("squared", "huber:0.01"):
        model = dcoreset.fit(frame, target="y", categorical="site", loss=loss, size=8000)
        np.testing.assert_allclose(
            coefficients(model)[1:], [*np.arange(1, 400) % 5, 0.01], atol=0.01
        )


def test_repeated_indices_add_up_and_nan_is_missing():
    x = csr_array(([1.0, 2, 4, np.nan], [0, 0, 0, 0], [0, 2, 3, 4]), (3, 1))
    model = dcoreset.fit((x, [6, 8, 1]), intercept=False)
    assert (model.coef, model.rows_dropped) == (pytest.approx({"x[0]": 2}), 1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"v": [[1.0, 2], [3.0]], "y": [1, 2]}, "row 2.*1 values, after 2"),
        ({"v": [[1.0], [np.inf]], "y": [1, 2]}, "row 2.*infinite"),
        ((csr_array((2, 10**6)), [1, 2]), "1,000,000 features, with the entries of 'x'"),
        ("1 1:2\n2 1:x\n", r"row 2 \(line 2\).*'x' is not a number"),
        ("1 1:2\n2 7\n", "row 2.*'7' is not index:value"),
    ],
)
def test_bad_vectors_are_refused(tmp_path, data, message):
    with pytest.raises(dcoreset.InputError, match=message):
        dcoreset.fit(written(tmp_path, data) if isinstance(data, str) else data, target="y")
