from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_array

import dcoreset
from dcoreset.methods.graph import resistance
from dcoreset.methods.graph.arcs import Arcs
from tests.support.reading import written
from tests.support.tables import write_parts

ENDS = {"source": "u", "destination": "v"}


def two_clusters(size=300, seed=0):
    u, v = np.nonzero(
        np.kron(np.eye(2), np.ones((size, size)))
        * np.random.default_rng(seed).random((2 * size,) * 2)
        > 0.4
    )
    bridges = pd.DataFrame({"u": [0, 1, size + 2, size + 3], "v": [size, size + 1, 2, 3]})
    return pd.concat([pd.DataFrame({"u": u, "v": v}), bridges], ignore_index=True).query("u != v")


def one_sided(arcs, vectors):
    """The sum of w max(x_u - x_v, 0) for each column of `vectors`: for a 0/1 column, a cut."""
    weights = arcs.get("_weight", arcs.get("w", pd.Series(np.ones(len(arcs))))).to_numpy()
    return weights @ np.maximum(vectors[arcs.u] - vectors[arcs.v], 0)


def errors(graph, sparsifier, vectors):
    return np.abs(one_sided(sparsifier.to_pandas(), vectors) / one_sided(graph, vectors) - 1)


BRIDGE = 1.0 * np.c_[np.arange(600) < 300, np.arange(600) >= 300]


@pytest.mark.parametrize(("parts", "pilot_arcs"), [(1, 200_000), (30, 5000)])
def test_two_clusters(tmp_path, budgets, parts, pilot_arcs):
    budgets(graph_pilot_arcs=pilot_arcs)
    graph = two_clusters()
    kept = dcoreset.sparsify_graph(write_parts(graph, tmp_path, parts), **ENDS, size=30_000)
    halves = 1.0 * (np.random.default_rng(0).random((600, 50)) < 0.5)
    assert (len(kept), kept.notes) == (30_000, ())
    assert errors(graph, kept, np.c_[BRIDGE, halves]).max() < 0.05
    for end in "uv":
        degrees = kept.to_pandas().groupby(end)["_weight"].sum() / graph.groupby(end).size()
        assert (np.abs(degrees - 1) < 0.5).all()


def test_uniform_sampling_loses_the_bridge():
    graph = two_clusters()
    assert (
        errors(
            graph, dcoreset.sparsify_graph(graph, **ENDS, size=30_000, method="uniform"), BRIDGE
        ).min()
        > 0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [1500, 6000])
def test_matching_degrees_does_not_bias_a_graph_of_hubs_and_leaves(size):
    u, v = (2000 * np.random.default_rng(0).random((2, 40_000)) ** 4).astype(int)
    graph = pd.DataFrame({"u": u, "v": v}).query("u != v")
    totals = [
        dcoreset.sparsify_graph(graph, **ENDS, size=size, seed=s).weights.sum() for s in range(5)
    ]
    assert np.mean(totals) == pytest.approx(len(graph), rel=0.03)


def test_every_engine_keeps_the_same_arcs(engine, tmp_path):
    data = write_parts(two_clusters(60).astype(str), tmp_path, 9)
    found, local = (
        dcoreset.sparsify_graph(data, **ENDS, size=900, check_cuts=True, engine=e)
        for e in (engine, "local")
    )
    assert found.to_arrow() == local.to_arrow()
    assert found.info() == local.info()


def exact_lewis_weights(arcs, vertices):
    incidence = (np.eye(vertices)[arcs.tails] - np.eye(vertices)[arcs.heads]) * arcs.weights[
        :, None
    ]
    weights = np.ones(len(arcs))
    for _ in range(25):
        inverse = np.linalg.pinv(
            incidence.T @ (incidence / weights[:, None]), 1e-12, hermitian=True
        )
        weights = np.sqrt(np.sum(incidence @ inverse * incidence, axis=1))
    return weights


def small_graphs():
    random, clusters = np.random.default_rng(0), two_clusters(40)
    yield clusters.u.to_numpy(), clusters.v.to_numpy(), np.ones(len(clusters))
    u = random.integers(100, size=700)
    yield u, (u + random.integers(1, 50, 700)) % 50 + u // 50 * 50, random.lognormal(0, 2, 700)
    ring = np.tile(np.arange(250), 2)
    yield ring, (ring + np.repeat([1, 2], 250)) % 250, np.ones(500)


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("parts", list(small_graphs()), ids=["clusters", "two components", "ring"])
def test_lewis_weights_are_within_a_factor_of_two(budgets, parts, direct):
    budgets(graph_direct_vertices=1000 if direct else 30)
    arcs = Arcs(*parts)
    vertices = max(arcs.tails.max(), arcs.heads.max()) + 1
    embedding = resistance.lewis_embedding(arcs, vertices, np.random.default_rng(0))
    ratios = (
        arcs.weights * resistance.distances(embedding, arcs) / exact_lewis_weights(arcs, vertices)
    )
    assert 0.5 < ratios.min() <= ratios.max() < 2


@pytest.mark.slow
@pytest.mark.parametrize("calibrate", [True, False])
def test_every_cut_of_twelve_vertices(calibrate):
    random = np.random.default_rng(0)
    u, v = random.integers(12, size=(2, 30_000))
    graph = pd.DataFrame(
        {"u": u, "v": v, "w": random.lognormal(size=30_000) * np.where(u // 6 == v // 6, 1, 1e-3)}
    )
    kept = dcoreset.sparsify_graph(
        graph, **ENDS, weights="w", epsilon=0.2, balance=1.5, calibrate=calibrate
    )
    cuts = np.array(list(product([0.0, 1.0], repeat=12)))[1:-1].T
    assert len(kept) < 3000
    assert errors(graph, kept, cuts).max() < 0.2
    assert errors(graph, kept, random.standard_cauchy((12, 500))).max() < 0.2


def test_an_untidy_graph_from_the_command_line(cli, tmp_path):
    path = written(
        tmp_path, "a,b,w\nNA,007,1\nNA,007,2\n007,7,3\n7,7,9\n7,NA,0\n,7,1\nx,y,4\ny,x,5\n"
    )
    done = cli(
        "graph",
        path,
        "--from",
        "a",
        "--to",
        "b",
        "--weights",
        "w",
        "--size",
        99,
        "-o",
        tmp_path / "o",
        "--json",
    )
    assert pd.read_parquet(tmp_path / "o").to_dict("list") == {
        "a": ["NA", "NA", "007", "x", "y"],
        "b": ["007", "007", "7", "y", "x"],
        "_weight": [1, 2, 3, 4, 5],
    }
    assert (done.result["rows_dropped"], done.result["vertices"]) == (3, 5)
    assert "2 separate components" in done.err
    assert "not strongly connected (4 strong components)" in done.err


def test_an_adjacency_matrix_undirected():
    graph = two_clusters().query("u < v")
    matrix = coo_array((np.ones(len(graph)), (graph.u, graph.v)), (600, 600))
    kept = dcoreset.sparsify_graph(matrix + matrix.T, size=15_000, undirected=True)
    arcs = kept.to_pandas()
    assert kept.info()["rows"] == len(graph)
    assert arcs["_weight"][(arcs.source < 300) != (arcs.destination < 300)].tolist() == [1, 1]
    assert dcoreset.compare_cuts(matrix, kept, undirected=True)["one_vertex"]["max"] < 0.01


def test_the_comparison_reports_true_errors(tmp_path):
    graph = two_clusters(50)
    graph.assign(_weight=1.25).to_parquet(tmp_path / "heavier.parquet")
    report = dcoreset.compare_cuts(graph, tmp_path / "heavier.parquet", **ENDS)
    assert [family["cuts"] for family in report.values()] == [200, 100, 100]
    for family in report.values():
        assert (family["median"], family["max"]) == pytest.approx((0.25, 0.25))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 5, "weights": "w"}, "row 2.*negative"),
        ({"size": 5, "weights": "abs(w)"}, "take real columns"),
        ({}, "give --size"),
        ({"epsilon": 0.1}, "needs --balance"),
        ({"size": 5, "destination": "u"}, "two different columns"),
        ({"size": 5, "destination": "same"}, "no rows but loops"),
    ],
)
def test_bad_graphs_are_refused(options, message):
    graph = pd.DataFrame({"u": [1, 2], "v": [2, 1], "same": [1, 2], "w": [1, -1]})
    with pytest.raises(dcoreset.InputError, match=message):
        dcoreset.sparsify_graph(graph, **ENDS | options)
