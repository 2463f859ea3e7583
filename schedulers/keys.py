"""A cluster's own TLS keys. Whoever can connect to a scheduler can run code as its owner."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from bixel.datasets.errors import shortage_reported

if TYPE_CHECKING:
    from distributed import Security

KEYS, CERTIFICATE, KEY = "keys", "certificate.pem", "key.pem"


@contextmanager
def temporary_keys(folder: Path) -> Iterator["Security"]:
    """New keys, which workers read from a private folder in `folder` for as long as the block lasts."""
    from distributed import Security

    security, keys = Security.temporary(), folder / KEYS
    shutil.rmtree(keys, ignore_errors=True)  # a killed driver leaves its keys
    try:
        with shortage_reported(folder):
            keys.mkdir(mode=0o700, parents=True)
            for name, text in ((CERTIFICATE, security.tls_worker_cert), (KEY, security.tls_worker_key)):
                with os.fdopen(os.open(keys / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                    file.write(text)
        yield security
    finally:
        shutil.rmtree(keys, ignore_errors=True)
