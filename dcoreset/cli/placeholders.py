"""Dates and environment variables in a job file's values."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

from dcoreset.errors import InputError
from dcoreset.storage.redaction import redact_url

_PLACEHOLDER = re.compile(
    r"\$\$|\$\{(?P<braced>\w+)(?::-(?P<default>[^}]*))?\}|\$(?P<bare>[A-Za-z_]\w*)"
    r"|\{run\}|(?P<date>\{date(?P<days>[-+]\d+)?(?::(?P<form>[^}]+))?\})"
)
_STRAY = re.compile(r"\$?\{+[^{}/]*\}*|\}|\$\([^)]*\)?")
_MISTYPED = re.compile(r"\{\W*(date|run)[^{}'\"]*\}?", re.IGNORECASE)
_DATE_FORM = re.compile(r"([^%]*%[-_^]?[a-eghjklmnprstuwxyzA-DF-IMPR-Z%])+[^%]*")
_CHOICES = "{date}, {date-1}, {date:%Y/%m/%d}, {run} and ${NAME}"


@dataclass(frozen=True)
class Placeholders:
    day: date
    run: str

    def expanded(self, value: Any, key: str, is_private: bool = False) -> Any:
        """One sweep, so that what a variable holds is never read as another placeholder.

        No part of a private value is quoted in an error: a password may hold a dollar sign.
        """
        if isinstance(value, dict):
            return {name: self.expanded(v, f"{key}.{name}", True) for name, v in value.items()}
        if isinstance(value, list):
            return [self.expanded(item, key, is_private) for item in value]
        if not isinstance(value, str):
            return value
        return _PLACEHOLDER.sub(lambda match: self._filled(match, key, is_private), value)

    def check_spelling(self, path: str, key: str) -> None:
        """A path to write must not keep a mistyped placeholder. One to read is simply not found."""
        shown = redact_url(path)
        rest = _PLACEHOLDER.sub(lambda match: "_" * len(match[0]), shown)
        has_folder = os.path.isdir(os.path.dirname(self.expanded(path, key)))
        is_real = has_folder and not _MISTYPED.search(rest)
        if stray := _STRAY.search(rest, rest.rfind("/") + 1 if is_real else 0):
            word = shown[stray.start() : stray.end()]
            raise InputError(f"{key!r} holds {word!r}; the placeholders are {_CHOICES}")

    def in_filter(self, where: Any) -> Any:
        """A mistyped date would be compared as text, and might quietly keep every row."""
        rest = _PLACEHOLDER.sub("", where) if isinstance(where, str) else ""
        if stray := _MISTYPED.search(rest):
            raise InputError(f"'where' holds {stray[0]!r}; the placeholders are {_CHOICES}")
        return self.expanded(where, "where")

    def _filled(self, match: re.Match[str], key: str, is_private: bool) -> str:
        if match["date"]:
            return self._date(match, key)
        if (variable := match["braced"] or match["bare"]) is None:
            return "$" if match[0] == "$$" else self.run
        if (found := os.environ.get(variable) or match["default"]) is not None:
            return found
        is_whole = match["braced"] and match[0] == match.string
        if is_whole or (not is_private and _is_public(match)):
            raise InputError(f"the environment variable {variable} is not set")
        raise InputError(
            f"{key!r} names an environment variable that is not set, or holds a secret with a "
            "dollar sign; write a dollar sign as $$"
        )

    def _date(self, match: re.Match[str], key: str) -> str:
        form = match["form"] or "%Y-%m-%d"
        if not _DATE_FORM.fullmatch(form):
            raise InputError(f"{key!r} holds {match[0]!r}; a date's format is like %Y/%m/%d")
        try:
            return (self.day + timedelta(int(match["days"] or 0))).strftime(form)
        except (OverflowError, ValueError):
            raise InputError(f"{key!r} holds {match[0]!r}, which is beyond the calendar") from None


def _is_public(match: re.Match[str]) -> bool:
    """Whether it is outside any login or query, even one whose URL starts in another variable."""
    return "@" not in match.string[match.end() :] and "?" not in match.string[: match.start()]
