import json
import traceback

import pytest

import dcoreset
from dcoreset.storage.redaction import redact, redact_url
from tests.support.reading import written

OPTIONS = '{"secret": "made-up value", "endpoint_url": "http://127.0.0.1:1"}'


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "t", "--storage_options", OPTIONS], "did you mean '--storage-options'"),
        (["fit", "--storage-option", OPTIONS, "t"], "did you mean '--storage-options'"),
        (["fit", "t", f"--storage_options={OPTIONS}"], "did you mean '--storage-options'"),
        (["fit", "t", "--password=made-up"], "unknown flag '--password'"),
        (["fit", "t", "-pmade-up"], "unknown flag '-p'"),
        (["fit", "t", OPTIONS], "belongs to no flag"),
        (["fit", "t", "--json", "made-up"], "belongs to no flag"),
        (["fit", "t", "--engine", OPTIONS], "invalid choice"),
        (["fit", "t", "--storage-options", OPTIONS[:-1]], "not a JSON object"),
        (["run", "t", "--storage-options", OPTIONS], "unknown flag"),
        (["--secret", "made-up", "fit", "t"], "the command comes first"),
        (["fit", "http//me:made-up@127.0.0.1/t"], "does not exist"),
        (["http://me:made-up/1@127.0.0.1/t"], "invalid choice"),
    ],
)
def test_a_usage_error_quotes_no_value(cli, arguments, message):
    done = cli(*arguments)
    assert (done.code, message in done.err, "made-up" in done.err) == (2, True, False), done.err


@pytest.mark.parametrize("odd", ["", "/", "?", "#", "@", " ", "'", "::", "[", "$", "@x/", "?a=b/"])
@pytest.mark.parametrize("form", ["http://{}/t", "zip://t::http://{}/t", "s3://{}/t"])
def test_a_password_with_any_character_stays_hidden(web, odd, form):
    web.pages["*"] = 403
    url = form.format(f"me:first{odd}second@127.0.0.1:{web.server_port}")
    with pytest.raises(dcoreset.InputError) as caught:
        dcoreset.fit(url, target="y")
    shown = "".join(traceback.format_exception(caught.value.with_traceback(None)))
    assert ("first" in shown, "second" in shown, "127.0.0.1" in shown) == (False, False, True)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://me:123/abc@example.org/t", "https://example.org/t"),
        ("https://me:pw@example.org/a@2.csv?to=a@b&sig=c", "https://example.org/a@2.csv"),
        ("http://store:9000/t?to=a@b&sig=c", "http://store:9000/t"),
        ("https://example.org/t?token", "https://example.org/t"),
        ("s3://bucket/at=10:30/a@b/t?.csv", "s3://bucket/at=10:30/a@b/t?.csv"),
        ("zip://a:b.csv::s3://bucket/a@b.zip", "zip://a:b.csv::s3://bucket/a@b.zip"),
    ],
)
def test_a_url_keeps_its_place(url, shown):
    assert redact_url(url) == shown
    assert redact(f"cannot read '{url}': gone") == f"cannot read '{shown}': gone"


@pytest.mark.parametrize(
    "line",
    [
        'data = "t"\nstorage-options = {secret = "abc$hidden"}',
        'data = "t"\nstorage-options = {headers = {X = "$hidden"}}',
        'data = "t"\nengine-settings = {"fs.secret" = "a${hidden}b"}',
        'data = "http://me:abc$hidden@127.0.0.1:1/t"',
        'data = "http://127.0.0.1:1/t?sig=abc$hidden"',
    ],
)
def test_a_dollar_sign_in_a_secret(cli, tmp_path, line):
    done = cli("run", written(tmp_path, f'command = "fit"\n{line}', "job.toml"))
    assert (done.code, "as $$" in done.err, "hidden" in done.err) == (2, True, False)


def test_a_report_holds_no_password(cli, tmp_path):
    report = tmp_path / "report.json"
    job = f'command = "fit"\ndata = "http://me:made/up@127.0.0.1:1/t"\nreport = "{report}"'
    assert cli("run", written(tmp_path, job, "job.toml")).code == 2
    error = json.loads(report.read_text())["error"]
    assert ("percent-encode" in error, "made" in error) == (True, False)
