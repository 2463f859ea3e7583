"""A run's keys. `make test-newest` runs these on the newest Python, whose OpenSSL keeps a hang-up's error."""

import socket
import ssl
import time
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

from cryptography import x509

from bixel.schedulers import hosted, launchers
from bixel.schedulers.keys import temporary_keys
from bixel.schedulers.settings import ClusterSettings


def test_a_node_whose_clock_is_off_accepts_the_certificate(tmp_path):
    with temporary_keys(tmp_path):
        certificate = x509.load_pem_x509_certificate((tmp_path / "keys" / "certificate.pem").read_bytes())
    now, off = datetime.now(UTC), timedelta(days=30)
    assert certificate.not_valid_before_utc < now - off and now + off < certificate.not_valid_after_utc


def test_peers_that_hang_up_break_no_other_connection(tmp_path, monkeypatch):
    waiting = launchers.Processes(lambda *_: ["sleep", "60"], tmp_path, {})
    monkeypatch.setattr(launchers, "local_processes", lambda *_: waiting)
    with hosted.hosted_cluster(ClusterSettings(processes=True, dashboard=False), tmp_path, print) as cluster:
        address, context = urlsplit(cluster.client.scheduler.address), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.load_verify_locations(tmp_path / "keys" / "certificate.pem")
        context.load_cert_chain(tmp_path / "keys" / "certificate.pem", tmp_path / "keys" / "key.pem")
        for _ in range(15):
            context.wrap_socket(socket.create_connection((address.hostname, address.port))).close()
            time.sleep(0.1)
            assert cluster.client.nthreads() == {}  # asked once, with no second try
