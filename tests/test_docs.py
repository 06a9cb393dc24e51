"""The README and the manual, run as they are written."""

import re
import shutil
import sys

import pytest

from benchmarks import flights
from tests.support import ROOT, slow_case
from tests.support.services import run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    ("page", "language"),
    [
        (page, language) if page.name == "README.md" else slow_case(page, language)
        for page in PAGES
        for language in ("python", "sh")
        if blocks(page, language)
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_examples_run(page, language, tmp_path):
    shutil.copy(flights.path(), tmp_path)
    shell = [sys.executable, "-c"] if language == "python" else ["sh", "-ec"]
    printed = run(*shell, "\n".join(blocks(page, language)), cwd=tmp_path)
    assert "nan" not in printed.lower().split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_demo(tmp_path):
    lines = run(sys.executable, "-m", "benchmarks.demo", cwd=tmp_path).splitlines()[-3:]
    exact, coreset, uniform = (float(line.split()[-2].replace(",", "")) for line in lines)
    assert exact == pytest.approx(1_167_653.8)
    assert exact < coreset < uniform
