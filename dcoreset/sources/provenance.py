"""Which files a source reads, in words that can be stored."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

from dcoreset.sources.base import Source
from dcoreset.sources.files.readers import FileSplit


@dataclass(frozen=True)
class Provenance:
    locations: list[str]  # of every file that was listed
    digests: list[str]  # of the location and version of each file that has rows to read

    @classmethod
    def of(cls, source: Source) -> Provenance:
        read = (split.file for split in source.splits if isinstance(split, FileSplit))
        names = dict.fromkeys(
            f"{file.location.identity} {file.version.size} {file.version.stamp}" for file in read
        )
        digests = [hashlib.sha256(ascii(name).encode()).hexdigest()[:16] for name in names]
        return cls([file.location.identity for file in source.files], digests)
