"""Habits from other tools get the cause and the way out, and odd names do no harm."""

import io
import json
import struct
from xml.etree import ElementTree

import pytest

import dcoreset
from tests.support.reading import written
from tests.support.tables import mixed

FRAME = mixed(200).dropna().assign(h=lambda f: f.g + "s")


def stata(version):
    FRAME[["x0", "y"]].to_stata(stream := io.BytesIO(), version=version)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("contents", "program"),
    [
        (stata(114), "Stata"),
        (stata(118), "Stata"),
        (bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011"), "SAS"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!" + b"0" * 30, "SAS"),
        (b"$FL2@(#) IBM SPSS STATISTICS".ljust(64) + struct.pack("<5i", 2, 2, 1, 0, 9), "SPSS"),
        (b"% Iris\n\n@RELATION iris\n@ATTRIBUTE y NUMERIC\n@DATA\n1\n2\n", "ARFF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_statistical_programs_file_is_named(tmp_path, contents, program):
    with pytest.raises(dcoreset.InputError, match=rf"is an? {program} file.*as Parquet"):
        dcoreset.fit(written(tmp_path, contents, "table"), target="y")


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"features": "g*h"}, "a,b,a:b"),
        ({"features": "x0 + g"}, "Commas separate features"),
        ({"features": "x0,C(w)"}, "--categorical"),
        ({"features": "as.factor(w)"}, "--categorical"),
        ({"features": "I(x0**2)"}, r"needs no I\(\)"),
        ({"target": "y ~ x0 + x1"}, "--target y --features a,b"),
        ({"features": "y ~ ."}, "--target y --features a,b"),
        ({"formula": "y ~ x0"}, "set features instead"),
        ({"loss": "Gamma"}, "tweedie:2"),
        ({"quantile": 0.9}, "set loss instead, as in quantile:0.9"),
        ({"family": "poisson"}, "set loss instead"),
    ],
    ids=str,
)
def test_another_tools_spelling_gets_ours(tmp_path, options, advice):
    for data in (FRAME, written(tmp_path, FRAME.to_csv(index=False))):
        with pytest.raises(dcoreset.InputError, match=advice):
            dcoreset.fit(data, **{"target": "y"} | options)


def test_a_flag_and_a_jobs_key_get_the_same_advice(cli, tmp_path):
    assert "set --loss instead" in cli("fit", "t", "--target=y", "--quantile", 0.9).err
    job = written(tmp_path, 'command = "fit"\ndata = "t"\nquantile = 0.9', "job.toml")
    assert "set loss instead" in cli("run", job).err
    with pytest.raises(dcoreset.InputError, match="path of a TOML job file, not a dict"):
        dcoreset.run({"command": "fit"})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"aws_secret_access_key": "made-up-value"}, "option 'aws_secret_access_key'.* secret,"),
        ({"client_kwargs": {"region": "made-up-value"}}, "option 'region'"),
        ({"config_kwargs": {"timeout": "made-up-value"}}, "option 'timeout'"),
        ({"endpoint_url": "made-up-value"}, "endpoint_url is not a URL"),
    ],
)
def test_a_wrong_storage_option(options, cause):
    model = dcoreset.fit(FRAME, target="y", features="x0")
    for use in (dcoreset.load, model.save, lambda url, **o: dcoreset.fit(url, target="y", **o)):
        with pytest.raises(dcoreset.InputError, match=cause) as refused:
            use("s3://bucket/file", storage_options=options)
        assert "made-up" not in str(refused.value)


def test_a_wrong_option_for_a_web_server(web):
    with pytest.raises(dcoreset.InputError, match="unknown storage option 'token'"):
        dcoreset.fit(f"{web.url}/t.csv", target="y", storage_options={"token": "made-up-value"})


@pytest.mark.parametrize("name", ["m.onnx", "m.PMML", "m.rds", "m.sql", "m.yaml"])
def test_a_result_is_not_saved_under_another_formats_name(tmp_path, name):
    core = dcoreset.reduce(FRAME, target="y", features="x0")
    for result in (core, core.solve()):
        with pytest.raises(dcoreset.InputError, match="does not say"):
            result.save(tmp_path / name)


def test_a_coefficient_that_the_design_lacks_is_never_ignored(tmp_path):
    model = dcoreset.fit(FRAME, target="y", features="x0,g")
    for coef, cause in [
        ({**model.coef, "x1": 5}, "no column for 'x1'"),
        ({"x0": 1}, "lacks 'g=b'"),
    ]:
        path = written(tmp_path, json.dumps(model.to_dict() | {"coef": coef}), "model.json")
        with pytest.raises(dcoreset.InputError, match=rf"model\.json is damaged.*{cause}"):
            dcoreset.load(path)
    model.coef["g=new"] = 1.0
    with pytest.raises(dcoreset.InputError, match="no column for 'g=new'"):
        model.predict(FRAME)


def test_a_column_cannot_take_the_intercepts_name():
    frame, options = FRAME.assign(**{"(intercept)": 1.0}), {"features": ["(intercept)", "x0"]}
    with pytest.raises(dcoreset.InputError, match="--no-intercept"):
        dcoreset.fit(frame, target="y", **options)
    own = dcoreset.fit(frame, target="y", **options, intercept=False).summary().rows["(intercept)"]
    assert own["estimate"] == pytest.approx(
        dcoreset.fit(FRAME, target="y", features="x0").intercept
    )


def test_control_characters_are_spelled_out():
    y, x, g = names = [f"{name}\x1b[2J\x07" for name in ("y", "x0", "g")]
    frame = FRAME.rename(columns=dict(zip(("y", "x0", "g"), names, strict=True)))
    problem = {"target": [y], "features": [x]}
    results = {
        "core": dcoreset.reduce(frame, **problem),
        "curve": dcoreset.fit(frame, **problem, penalty="l2:auto"),
    }
    quantiles = dcoreset.fit(frame, **problem, loss="quantile:0.2,0.8")
    groups = dcoreset.fit(frame, **problem, by=[g])
    for result in (*results.values(), groups, groups["a"], dcoreset.evaluate(groups, frame)):
        shown = repr(result) + str(result) + getattr(result, "_repr_html_", str)()
        assert not {"\x1b", "\x07"} & {*shown}
    for result in (*results.values(), quantiles):
        dcoreset.plot(result).savefig(picture := io.BytesIO(), format="svg")
        assert ElementTree.fromstring(picture.getvalue()).tag.endswith("svg")
