"""What a job file may hold in its text: the run's date, its name, and environment variables."""

from __future__ import annotations

import os
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

from dcoreset.errors import InputError
from dcoreset.storage.redaction import redact_url

_PLACEHOLDER = re.compile(
    r"\$\$|\$\{(?P<braced>\w+)(?::-(?P<default>[^}]*))?\}|\$(?P<bare>[A-Za-z_]\w*)"
    r"|\{run\}|(?P<date>\{date(?:(?P<shift>[-+]\d+)(?P<hours>h)?)?(?::(?P<form>[^}]+))?\})"
)
_STRAY = re.compile(r"\$?\{+[^{}/]*\}*|\}|\$\([^)]*\)?")
_MISTYPED = re.compile(r"\{\W*(date|run)[^{}'\"]*\}?", re.IGNORECASE)
_DATE_FORM = re.compile(r"([^%]*%[-_^]?[a-eghjklmnprstuwxyzA-DF-IMPR-Z%])+[^%]*")
_CHOICES = "{date}, {date-1}, {date-6h}, {date:%Y/%m/%d}, {run} and ${NAME}"
_TIME_FORM = re.compile(r"%[-_^]?[HIklRTXcrs]")


@dataclass(frozen=True)
class Placeholders:
    moment: date  # a datetime, if the run was given a time
    run: str

    @classmethod
    def of(cls, given: date | str | None) -> Placeholders:
        name = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:6]}"
        if isinstance(given, date | None):
            return cls(given or date.today(), name)
        for kind in (date, datetime):
            with suppress(ValueError):
                return cls(kind.fromisoformat(str(given)), name)
        raise InputError(f"{given!r} is not a date as YYYY-MM-DD, or a time as YYYY-MM-DDTHH:MM")

    def to_dict(self) -> dict[str, str]:
        text = self.moment.isoformat()
        return {"date": text[:10], **({"time": text} if isinstance(self.moment, datetime) else {})}

    def drops_time(self, path: str) -> bool:
        """Whether the run has a time of day, and a path has its date but nothing to tell that."""
        found = list(_PLACEHOLDER.finditer(path))
        is_told = any(m[0] == "{run}" or _TIME_FORM.search(m["form"] or "") for m in found)
        has_time = isinstance(self.moment, datetime) and self.moment.time() != time()
        return has_time and any(match["date"] for match in found) and not is_told

    def expanded(self, value: Any, key: str, is_private: bool = False) -> Any:
        """Fill in the placeholders in one sweep, so that a variable's value is never read as one.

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
        """Refuse a mistyped placeholder in a path to write. A path to read is simply not found."""
        shown = redact_url(path)
        rest = _PLACEHOLDER.sub(lambda match: "_" * len(match[0]), shown)
        has_folder = os.path.isdir(os.path.dirname(self.expanded(path, key)))
        is_real = has_folder and not _MISTYPED.search(rest)
        if stray := _STRAY.search(rest, rest.rfind("/") + 1 if is_real else 0):
            word = shown[stray.start() : stray.end()]
            raise InputError(f"{key!r} holds {word!r}; the placeholders are {_CHOICES}")

    def in_filter(self, where: Any, key: str = "where") -> Any:
        """Expand a filter or a query. Refuse a mistyped date, which might keep every row."""
        rest = _PLACEHOLDER.sub("", where) if isinstance(where, str) else ""
        if stray := _MISTYPED.search(rest):
            raise InputError(f"{key!r} holds {stray[0]!r}; the placeholders are {_CHOICES}")
        return self.expanded(where, key)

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
            shift = timedelta(hours=int(match["shift"] or 0) * (1 if match["hours"] else 24))
            moment = self.moment
            start = moment if isinstance(moment, datetime) else datetime.combine(moment, time())
            return (start + shift).strftime(form)
        except (OverflowError, ValueError):
            raise InputError(f"{key!r} holds {match[0]!r}, which is beyond the calendar") from None


def _is_public(match: re.Match[str]) -> bool:
    """Whether a variable is outside any login or query, even of a URL that another one starts."""
    return "@" not in match.string[match.end() :] and "?" not in match.string[: match.start()]
