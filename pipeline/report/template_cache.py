"""Compiled templates are kept for the next run, since compiling them takes as long as drawing the report."""

from contextlib import suppress
from pathlib import Path

from jinja2 import BytecodeCache
from jinja2.bccache import Bucket

from bixel.datasets.sources import own_cache_folder
from bixel.pipeline.files import write_whole


class TemplateCache(BytecodeCache):
    """Jinja checks an entry against its template. One that cannot be read or written only costs a compilation."""

    def __init__(self, key: str) -> None:
        self._key = key  # of all else that the compiled code depends on

    def load_bytecode(self, bucket: Bucket) -> None:
        try:
            bucket.bytecode_from_string(self._path(bucket).read_bytes())
        except Exception:  # a damaged entry can raise almost anything
            bucket.reset()

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(Exception):
            self._path(bucket).parent.mkdir(parents=True, exist_ok=True)
            write_whole(self._path(bucket), bucket.bytecode_to_string())

    def _path(self, bucket: Bucket) -> Path:
        return own_cache_folder() / "templates" / f"{self._key}-{bucket.key}"
