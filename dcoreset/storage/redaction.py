"""Keeps credentials out of messages, reports and stored paths."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

_SECRET_WORDS = "key|secret|token|passw|pwd|credential|connection|auth|cookie"
_SECRET_NAME = re.compile(_SECRET_WORDS, re.IGNORECASE)
_SHORTEST_SECRET = 8  # a shorter value is as likely to be an ordinary word of the message
_SECRET_IN_JSON = re.compile(
    rf"""((["'])[\w.-]*(?:{_SECRET_WORDS})[\w.-]*\2: ?)(["']).*?(?<!\\)\3(?=\s*[,}}])""",
    re.IGNORECASE,
)
# The parameters that sign a URL for S3, Google, Azure and CloudFront. They change as it is renewed.
_SIGNING = re.compile(
    r"x-(amz|goog)-.*|.*signature|expires|policy|googleaccessid|sig|s[eprtv]|spr|sip|sk([stv]|e|oid|tid)",
    re.IGNORECASE,
)

_URL_IN_TEXT = re.compile(r"""[A-Za-z][\w+.-]*://\S*[^\s'"),:;.]""")
_NEXT_LINK = re.compile(r"::(?=(?:\w+::)*[\w+.-]+://|/)")
_QUERY = re.compile(r"\?[\w.%\[\]-]+=")
_OUTSIDE_URL = re.compile(rf"""{_QUERY.pattern}[^\s'"]*|\b[\w.-]+:[^\s/@]+@""")  # with no scheme
_PLAIN_HOST = re.compile(r"(localhost|[\w-]+(\.[\w-]+)+|\[[\da-fA-F:]+\])(:\d+)?")
_WITHOUT_PASSWORDS = {"file", "local", "memory", "zip", "tar", "hdfs", "webhdfs", "viewfs"}


@dataclass(frozen=True)
class Url:
    """One URL, cut so that `place` holds no secret even if the password was not encoded."""

    scheme: str
    login: str  # user:password
    place: str  # the host and the path
    query: str

    @classmethod
    def parse(cls, url: str) -> Url:
        scheme, _, rest = url.partition("://")
        end = _end_of_login(scheme.lower(), rest)
        login, rest = rest[: max(end, 0)], rest[end + 1 :]
        # In a store's path, a question mark is more often a wildcard.
        query = re.search("[?#]" if scheme.lower().startswith("http") else _QUERY, rest)
        start = query.start() if query else len(rest)
        return cls(scheme, login, rest[:start], rest[start + 1 :])

    @property
    def public_parts(self) -> list[str]:
        """What picks the file, beyond `place`: the user, and the query without its credentials."""
        user, has_password, _ = self.login.partition(":")  # a login with no password is a token
        pairs = {pair: pair.partition("=")[0] for pair in self.query.split("&") if pair}
        public = [p for p, n in pairs.items() if not (is_secret(n) or _SIGNING.fullmatch(n))]
        return [user] * bool(has_password) + sorted(public)


def _end_of_login(scheme: str, rest: str) -> int:
    """Where the @ after the password is, or -1."""
    authority = re.split("[/?#]", rest)[0]
    proper = authority.rfind("@")
    host = authority[proper + 1 :]
    if ":" not in authority or _PLAIN_HOST.fullmatch(host) or scheme in _WITHOUT_PASSWORDS:
        return proper
    if (before_query := _QUERY.split(rest)[0].rfind("@")) >= 0:
        return before_query
    return proper if re.fullmatch(r"[\w-]+:\d+", host) else rest.rfind("@")


def links(url: str) -> list[str]:
    """Split a chain such as `zip://a.csv::s3://b/c.zip` into links. A password may hold `::`."""
    return _NEXT_LINK.split(url)


def is_secret(name: str) -> bool:
    return bool(_SECRET_NAME.search(name))


def redact_url(url: str) -> str:
    """Remove the logins and queries from a path or URL."""
    parsed = ((link, Url.parse(link)) for link in links(url))
    return "::".join(f"{u.scheme}://{u.place}" if "://" in link else link for link, u in parsed)


def redact(text: str, options: Mapping[str, Any] | None = None) -> str:
    """Remove what may be a credential: URL users and queries, and secret options and variables."""
    text = _URL_IN_TEXT.sub(lambda url: redact_url(url[0]), without_values(text, options))
    text = _OUTSIDE_URL.sub("", text)
    return _SECRET_IN_JSON.sub(r"\1\3***\3", text)


def without_values(text: str, options: Mapping[str, Any] | None = None) -> str:
    """Mask the values of secret options and environment variables."""
    environment = {k: v for k, v in os.environ.items() if k.startswith(("AWS_", "AZURE_"))}
    for secret in _secrets({**environment, **(options or {})}):
        text = text.replace(secret, "***")
    return text


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) >= _SHORTEST_SECRET and is_secret(str(name)):
            yield value
