"""Reads dates and times as people and programs spell them."""

from __future__ import annotations

import contextlib
import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta

ORDERS: tuple[str, ...] = ("dmy", "mdy", "ymd")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_FIRST_SHORT_YEAR = 1969  # as in POSIX: 69 is 1969, and 68 is 2068

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_NAME, _DAY, _YEAR = r"([a-z]{3,9})\.?", r"(\d\d?)(?:st|nd|rd|th|\.)?", r"(\d{4}|\d\d)"
_TIME = re.compile(
    r"(?:T|,? +(?:at )?|[:_])(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?(?:([ap])\.?m\.?)?"
    r" ?(z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?(?= \d{4}$|$)",
    re.IGNORECASE,
)
_IN_FIGURES = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?")
# Each spelling with a month's name, and the order of its groups.
_IN_WORDS = [
    (re.compile(_WEEKDAY + pattern, re.IGNORECASE), order)
    for pattern, order in (
        (rf"{_DAY}[-/ ]?(?:of )?{_NAME},?[-/ ]?{_YEAR}", "dmy"),
        (rf"{_NAME}[-/ ]+{_DAY}(?:, ?|[-/ ]){_YEAR}", "mdy"),
        (rf"(\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}", "ymd"),
    )
]
_IN_EAST_ASIA = re.compile(r"(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]")


@dataclass(frozen=True)
class Moment:
    days: dict[str, date]  # what it is under each order of day, month and year that makes sense
    time: timedelta | None = None  # since midnight, in UTC if it is zoned
    zoned: bool = False
    ahead: int = 0  # the minutes by which its clock is ahead of UTC

    def at(self, order: str | None) -> datetime | None:
        """Return the time in this order of day, month and year; None if invalid or ambiguous."""
        days = {day for own, day in self.days.items() if order in (None, own)}
        if len(days) != 1:
            return None
        return datetime.fromordinal(days.pop().toordinal()) + (self.time or timedelta())


def read_moment(cell: str) -> Moment | None:
    """Read a date, with any time of day, or return None if the cell is no date."""
    if not (clock := _TIME.search(cell)):
        return Moment(days) if (days := _days(cell)) else None
    hours, minutes, seconds, fraction, half, utc, sign, *offset = clock.groups(default="")
    hour = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
    if int(hours) > (12 if half else 24) or int(minutes) > 59 or int(seconds or 0) > 60:
        return None
    ahead = int(f"{sign}1") * (60 * int(offset[0] or 0) + int(offset[1] or 0))
    time = timedelta(
        hours=hour,
        minutes=int(minutes) - ahead,
        seconds=int(seconds or 0),
        microseconds=int(fraction[:6].ljust(6, "0")),
    )
    days = _days(cell[: clock.start()] + cell[clock.end() :])
    return Moment(days, time, bool(utc or sign), ahead) if days else None


def _days(text: str) -> dict[str, date]:
    if match := _IN_FIGURES.fullmatch(text):
        parts = match.group(1, 3, 4)
        if len(parts[0]) < 4:
            return {order: day for order in ORDERS if (day := _day(parts, order))}
        day = _day(parts, "ymd")
    else:
        spellings = (*_IN_WORDS, (_IN_EAST_ASIA, "ymd"))
        matches = ((pattern.fullmatch(text), order) for pattern, order in spellings)
        day = next((_day(match.groups(), order) for match, order in matches if match), None)
    return dict.fromkeys(ORDERS, day) if day else {}


def _day(parts: tuple[str, ...], order: str) -> date | None:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    number = int(year)
    if len(year) == 2:
        number = _FIRST_SHORT_YEAR + (number - _FIRST_SHORT_YEAR) % 100
    with contextlib.suppress(ValueError):
        if len(year) > 1:
            return date(number, _month(month), int(day))
    return None


def _month(text: str) -> int:
    """Read a month's number or name. A word that is no month gives 0."""
    if text.isdigit():
        return int(text)
    return next((i for i, name in enumerate(_MONTHS, 1) if name.startswith(text.lower())), 0)
