import io
import zipfile

import pandas as pd
import pytest

from tests.support.reading import read
from tests.support.tables import heavy_tailed


def rows(count, start=0):
    return ("x,y\n" + "".join(f"{i},{i % 7}\n" for i in range(start, start + count))).encode()


def zipped(contents):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", contents)
    return stream.getvalue()


@pytest.mark.parametrize("manner", ["ranges", "ignored", "declared", "sizeless"])
@pytest.mark.parametrize("form", ["csv", "parquet", "zip"])
def test_any_server_gives_the_same_rows(web, budgets, manner, form):
    budgets(text_split_bytes=20_000)
    frame, web.manner = heavy_tailed(1000), manner
    plain = frame.to_csv(index=False).encode()
    web.pages["/t"] = {"csv": plain, "parquet": frame.to_parquet(), "zip": zipped(plain)}[form]
    pd.testing.assert_frame_equal(read(f"{web.url}/t"), frame)
    assert (len(web.requests) == 1) == (manner != "ranges")


def test_workers_see_each_run_s_own_copy(engine, web):
    web.manner = "sizeless"
    for start in (100, 200):
        web.pages["/t.csv"] = rows(50, start)
        assert read(f"{web.url}/t.csv", engine=engine).x.tolist() == list(range(start, start + 50))


@pytest.mark.parametrize("manner", ["ranges", "ignored"])
def test_a_member_of_an_archive_on_a_server(web, manner):
    web.pages["/t.zip"], web.manner = zipped(rows(30)), manner
    assert len(read(f"zip://data.csv::{web.url}/t.zip")) == 30


@pytest.mark.parametrize(
    ("status", "code", "message"),
    [
        (401, 2, "HTTP 401 Unauthorized"),
        (403, 2, "HTTP 403 Forbidden"),
        (404, 2, "does not exist"),
        (429, 1, "HTTP 429"),
        (500, 1, "HTTP 500 Internal Server Error"),
    ],
)
@pytest.mark.parametrize("chain", ["", "zip://data.csv::", "simplecache::"])
def test_a_status_is_reported_as_what_it_is(web, cli, status, code, message, chain):
    web.pages["*"], url = status, f"{chain}{web.url}/t?sig=made-up-value"
    for done in (cli("fit", url, "--target", "y"), cli("info", url)):
        assert (done.code, message in done.err, "made-up" in done.err) == (code, True, False)


@pytest.mark.parametrize(("status", "code"), [(403, 2), (500, 1)])
@pytest.mark.parametrize("path", ["t.csv", "t/*.csv"])
def test_a_store_s_refusal_is_no_missing_file(web, cli, monkeypatch, status, code, path):
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    web.pages["*"] = status
    options = (
        f'{{"endpoint_url": "{web.url}", "config_kwargs": {{"retries": {{"max_attempts": 0}}}}}}'
    )
    done = cli("fit", f"s3://bucket/{path}", "--target", "y", "--storage-options", options)
    assert done.code == code
    assert {403: "Forbidden", 500: "Internal Server Error"}[status] in done.err


def test_urls_that_differ_in_their_query_are_different_files(web):
    names = ["/t?day=1", "/t?day=2", "/t?token=a", "/t?token=b"]
    web.pages |= {name: rows(10, 10 * (1 + place)) for place, name in enumerate(names)}
    assert read([web.url + name for name in names * 2]).x.tolist() == list(range(10, 50))


def test_update_knows_a_url_whose_signature_was_renewed(web, cli, tmp_path):
    def update(signature, *days):
        names = [f"/t?day={day}&X-Amz-Signature={signature}" for day in days]
        web.pages |= {name: rows(10 * day) for name, day in zip(names, days, strict=True)}
        urls = [web.url.replace("://", f"://me:{signature}@") + name for name in names]
        return cli("update", *urls, "--target", "y", "-o", tmp_path / "c", "--json")

    assert update("made-up-1", 1).result["rows"] == 10
    done = update("made-up-2", 2, 1)
    assert done.result["rows"] == 30
    assert update("made-up-3", 1, 2).result["new_files"] == []
    assert b"made-up" not in (tmp_path / "c").read_bytes() + (done.out + done.err).encode()


def test_update_notices_a_page_of_the_same_size(web, cli, tmp_path):
    web.manner, codes = "ignored", []
    for start in (100, 100, 200):
        web.pages["/t"] = rows(50, start)
        codes.append(cli("update", f"{web.url}/t", "--target", "y", "-o", tmp_path / "c").code)
    assert codes == [0, 0, 2]
