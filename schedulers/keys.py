"""The keys of a scheduler and its workers. Whoever can connect to a scheduler can run code as its owner."""

import os
import shutil
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import distributed

from bixel.datasets.errors import shortage_reported
from bixel.schedulers.scripts import CERTIFICATE, KEY, KEYS

VALID = timedelta(days=365)  # before now as well as after, since the nodes' clocks need not agree


class _Socket(ssl.SSLSocket):
    """With a recent OpenSSL, a peer that hangs up leaves an error in the thread's queue, and the next read of any
    other connection fails with it (CPython issue 148594). So the queue is emptied."""

    def send(self, *arguments: Any, **keys: Any) -> int:
        with _errors_forgotten():
            return super().send(*arguments, **keys)

    def read(self, *arguments: Any, **keys: Any) -> bytes:
        with _errors_forgotten():
            return super().read(*arguments, **keys)

    def do_handshake(self, block: bool = False) -> None:
        with _errors_forgotten():
            super().do_handshake(block)


@contextmanager
def _errors_forgotten() -> Iterator[None]:
    try:
        yield
    except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
        raise
    except OSError:
        with suppress(ssl.SSLError):  # Python has no call for it, but empties the queue when it refuses a cipher
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("none")
        raise


class _Security(distributed.Security):
    def get_connection_args(self, role: str) -> dict[str, Any]:
        return _with_own_sockets(super().get_connection_args(role))  # type: ignore[no-untyped-call]

    def get_listen_args(self, role: str) -> dict[str, Any]:
        return _with_own_sockets(super().get_listen_args(role))  # type: ignore[no-untyped-call]


def _with_own_sockets(arguments: dict[str, Any]) -> dict[str, Any]:
    arguments["ssl_context"].sslsocket_class = _Socket
    return arguments


def _new_pair() -> tuple[str, str]:
    """A certificate, and the key that signed it."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import rsa

    key, now = rsa.generate_private_key(65537, 2048), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "bixel")])
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - VALID, now + VALID
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return builder.sign(key, hashes.SHA256()).public_bytes(pem).decode(), private.decode()


@contextmanager
def temporary_keys(folder: Path) -> Iterator[distributed.Security]:
    """New keys, which workers read from a private folder in `folder` for as long as the block lasts."""
    (certificate, key), keys = _new_pair(), folder / KEYS
    shutil.rmtree(keys, ignore_errors=True)  # a killed driver leaves its keys
    try:
        with shortage_reported(folder):
            keys.mkdir(mode=0o700, parents=True)
            for name, text in ((CERTIFICATE, certificate), (KEY, key)):
                with os.fdopen(os.open(keys / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                    file.write(text)
        roles = ("client", "scheduler", "worker")
        texts = {f"tls_{role}_{part}": text for role in roles for part, text in (("cert", certificate), ("key", key))}
        yield _Security(require_encryption=True, tls_ca_file=certificate, **texts)  # type: ignore[no-untyped-call]
    finally:
        shutil.rmtree(keys, ignore_errors=True)
