"""Sections of `benchmarks.speed`: fits with very many levels."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks import tables
from benchmarks.measure import REPEATS, module, side_by_side

_CLAIMS = (
    *("--target", "claims", "--features", "age,bonus,postcode,vehicle"),
    *("--offset", "log(exposure)", "--loss", "poisson", "--baseline", "none", "--json"),
)
_ABSORBED = (
    *("--features", "discount,emails", "--absorb", "customer,product,day"),
    *("--covariance", "classical", "--json"),
)


def policies() -> Iterator[str]:
    """Poisson regression with 3,900 penalised levels, against glum."""
    table, output = tables.policies(), tables.DATA / "output.parquet"
    for penalty in ("l2:5", "l1:5"):
        problem = table, *_CLAIMS, "--penalty", penalty
        commands = {
            "glum": module("benchmarks.rivals", "claims", table, penalty),
            "exact": module("dcoreset", "fit", *problem, "--exact"),
            "reduce": module("dcoreset", "reduce", *problem, "-o", output),
        }
        theirs, ours, reduced = side_by_side(commands, min(REPEATS, 3)).values()
        gap = theirs.printed["objective"] / ours.printed["objective"] - 1
        yield f"{penalty}: {ours}, {ours.printed['passes']} passes, exact: {ours.printed['exact']}"
        yield f"glum: {theirs}; {theirs.ratio(ours)} x ours; its objective is higher by {gap:.1e}"
        yield f"reduce: {reduced}; {reduced.ratio(theirs)} x glum"


def absorbed() -> Iterator[str]:
    """Half a million customers, 20,000 products and 300 days absorbed, against pyfixest."""
    table = tables.orders()
    for target, loss in (("spend", "squared"), ("units", "poisson")):
        commands = {
            "pyfixest": module("benchmarks.rivals", "pyfixest", table, target, loss),
            "ours": module(
                "dcoreset", "fit", table, "--target", target, "--loss", loss, *_ABSORBED
            ),
        }
        theirs, ours = side_by_side(commands, min(REPEATS, 3)).values()
        slopes, errors = (
            max(abs(ours.printed[key][name] / own - 1) for name, own in theirs.printed[key].items())
            for key in ("coef", "standard_errors")
        )
        yield f"{loss}: {ours}, {ours.printed['passes']} passes, exact: {ours.printed['exact']}"
        yield f"pyfixest: {theirs}; {theirs.ratio(ours)} x ours"
        yield f"its slopes differ by {slopes:.1e} of ours, and its errors by {errors:.1e}"


SECTIONS = (policies, absorbed)
