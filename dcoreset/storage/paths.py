"""Paths whose spelling shows that they cannot mean what was intended."""

from __future__ import annotations

import os
import re
from pathlib import PurePosixPath
from typing import Literal, TypeAlias

import fsspec

from dcoreset.errors import InputError
from dcoreset.storage.redaction import Url, links, redact_url

Format: TypeAlias = Literal["Parquet", "JSON"]

_SUFFIXES = {"Parquet": (".parquet", ".pq"), "JSON": (".json", ".jsonl", ".ndjson", ".txt")}
_COMPRESSED = {".gz", ".gzip", ".bz2", ".xz", ".zst", ".zip"}
_PROMISING = {
    *(suffix for own in _SUFFIXES.values() for suffix in own),
    *_COMPRESSED,
    *(".csv", ".tsv", ".psv", ".tab", ".xls", ".xlsx", ".ods", ".svm", ".libsvm"),
    *(".arrow", ".feather", ".ipc", ".orc", ".avro", ".h5", ".hdf5", ".npy", ".npz"),
    *(".pkl", ".pickle", ".joblib", ".toml", ".xml", ".html", ".png", ".svg", ".pdf"),
    *(".onnx", ".pmml", ".pfa", ".mlmodel", ".pb", ".tflite", ".keras", ".pt", ".pth", ".ubj"),
    *(".safetensors", ".skops", ".dill", ".cbm", ".mojo", ".mleap", ".tar", ".tgz", ".7z"),
    *(".rds", ".rda", ".rdata", ".mat", ".dta", ".sav", ".sas7bdat", ".xpt", ".arff", ".nc"),
    *(".sql", ".db", ".sqlite", ".duckdb", ".yaml", ".yml", ".py", ".md", ".tex", ".docx"),
    *(".jpg", ".jpeg", ".htm"),
}
_SHORT_OF_SLASHES = re.compile(r"([A-Za-z][A-Za-z\d+]+):(?!//|:)(/?)")  # one letter is a drive
_BUCKET_STORES = ("s3", "s3a", "gs", "gcs")


def check_url(url: str) -> None:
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
            raise InputError(
                f"give the keys of {redact_url(url)} in --storage-options, not the URL"
            )


def names_folder(url: str) -> bool:
    return url.replace(os.sep, "/").rpartition("/")[2] in ("", ".", "..")


def check_suffix(name: str, written: Format) -> None:
    """Refuse a name that promises another format than the one that is written."""
    suffixes = [suffix.lower() for suffix in PurePosixPath(name).suffixes] or [""]
    own = _SUFFIXES[written]
    if written == "Parquet" and suffixes[-1] in _COMPRESSED and set(own) & set(suffixes):
        return  # by custom, this names the compression inside the file
    if suffixes[-1] in _PROMISING and suffixes[-1] not in own:
        raise InputError(
            f"{name} would hold {written}, which {suffixes[-1]} does not say; "
            f"end the name with {own[0]}"
        )
