"""The order in which help lists the options: by topic, and the most used first."""

from __future__ import annotations

from collections.abc import Collection

_GROUPS = {
    "the problem": "target features loss penalty folds where by categorical weights offset "
    "intercept q",
    "the graph": "source destination undirected",
    "the method": "exact size epsilon passes per_column blocks median on_change balance check_cuts "
    "seed calibrate method",
    "standard errors": "covariance cluster weight_kind",
    "the output": "keep linear save_elements plot",
    "where it runs": "engine address threads progress cache_gb storage_options engine_settings",
    "missing values": "missing na_values unseen",
    "reading text files": "delimiter header skip_rows decimal thousands date_order encoding quote "
    "escape comment",
}


def grouped(names: Collection[str]) -> dict[str, list[str]]:
    """The options in `names`, by their group's title."""
    groups = {title: [n for n in own.split() if n in names] for title, own in _GROUPS.items()}
    assert sum(map(len, groups.values())) == len(names), "every option needs a group"
    return {title: own for title, own in groups.items() if own}
