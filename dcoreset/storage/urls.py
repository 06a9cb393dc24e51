"""Turns a path or URL that the user wrote into a `Location` of the class that suits its store."""

from __future__ import annotations

import os
import re

import fsspec

from dcoreset.errors import InputError
from dcoreset.storage.faults import StorageError, explained, from_storage, wrong_option
from dcoreset.storage.location import Location, PathLike, StorageOptions
from dcoreset.storage.redaction import Url, is_secret, links, redact, redact_url

_SHORT_OF_SLASHES = re.compile(r"([A-Za-z][A-Za-z\d+]+):(?!//|:)(/?)")  # one letter is a drive
_BUCKET_STORES = ("s3", "s3a", "gs", "gcs")


def location_of(url: PathLike, options: StorageOptions = None) -> Location:
    """Connect to the file system of a path or URL. Errors leave with no credentials in them."""
    url = os.fspath(url)
    _check_url(url)
    try:
        return _connected(url, options if "://" in url and not url.startswith("file:") else None)
    except (InputError, StorageError):
        raise
    except Exception as error:  # each file system fails in its own way as it connects
        if refusal := wrong_option(error, options):
            raise refusal from None
        if from_storage(error):
            raise explained(error, redact_url(url), options) from None
        lacks_s3 = isinstance(error, ImportError) and url.startswith("s3")
        cause = redact(str(error).replace(url, redact_url(url)), options)
        hint = "; install dcoreset's [s3] extra" * lacks_s3
        raise InputError(f"cannot open {redact_url(url)}: {cause}{hint}") from None


def _connected(url: str, options: StorageOptions) -> Location:
    settings, within, kind = dict(options or {}), None, Location
    first, _, rest = url.partition("::")
    if rest:  # in a chain, the options of the inner links are under their protocols' names
        protocols = [link.partition("://")[0] for link in rest.split("::")]
        within = location_of(rest, {name: settings[name] for name in protocols if name in settings})
        if "://" in first and not within.serves_ranges():  # an archive's reader must seek
            whole = {"cache_type": "first", "block_size": within.retrying(within.info)["size"]}
            settings[protocols[0]] = {**whole, **settings.get(protocols[0], {})}
    elif url.startswith(("http://", "https://")):
        from dcoreset.storage.web import WebLocation

        kind = WebLocation
    fs, path = fsspec.core.url_to_fs(url, **settings)
    if not rest and type(fs).__module__.startswith("s3fs"):
        from dcoreset.storage.s3 import S3Location

        kind = S3Location
    in_url = {} if "://" not in first else type(fs)._get_kwargs_from_urls(first)
    public = (name for name in in_url if not is_secret(name) and name != "url_query")
    account = tuple(sorted((name, str(in_url[name])) for name in public))
    return kind(fs, path, account, within, names_folder(first if "://" in first else url))


def _check_url(url: str) -> None:
    """Refuse a URL that fsspec would take for a local path, or cut inside its password."""
    if not url:
        raise InputError("a path is empty")
    for link in links(url):
        if (short := _SHORT_OF_SLASHES.match(link)) and short[1] not in ("file", "local"):
            is_store = short[1] in fsspec.available_protocols() and "/" in link
            if short[2] or (is_store and not os.path.lexists(link)):
                raise InputError(
                    f"a path starts with {short[0]!r}, which is neither a URL nor plainly local; "
                    f"write {short[1]}://... for a store, or ./{short[0]}... for a local folder"
                )
        parsed = Url.parse(link)
        if re.search(r"[/?#\[\]]|::", parsed.login):
            raise InputError(
                f"cannot tell where the password ends in the URL of {redact_url(url)}; "
                "percent-encode it (/ as %2F), and write any other @ as %40"
            )
        if ":" in parsed.login and parsed.scheme in _BUCKET_STORES:
            shown = redact_url(url)
            raise InputError(f"give the keys of {shown} in --storage-options, not the URL")


def names_folder(url: str) -> bool:
    return url.replace(os.sep, "/").rpartition("/")[2] in ("", ".", "..")
