"""Where a scheduler listens, and how its dashboard is reached."""

import getpass
import os
import shlex
import socket
from contextlib import suppress
from pathlib import Path

import psutil

from bixel.datasets.errors import InputError

LOOPBACK = "127.0.0.1"


def addresses() -> dict[str, str]:
    """Of each network interface that has one in IPv4."""
    return {
        name: found[0]
        for name, entries in psutil.net_if_addrs().items()
        if (found := [str(entry.address) for entry in entries if entry.family == socket.AF_INET])
    }


def scheduler_host(interface: str | None) -> str:
    """The address of `interface`. With none, that of the default route, as in Dask, or else of this machine's name."""
    known = addresses()
    if interface:
        if interface not in known:
            raise InputError(
                f"{socket.gethostname()} has no network interface {interface!r} with an IPv4 address. "
                f"Set [cluster] interface to one of {', '.join(known)}."
            )
        return known[interface]
    with suppress(OSError):
        for name, destination, *_ in map(str.split, Path("/proc/net/route").read_text().splitlines()):
            if destination == "00000000" and name in known:
                return known[name]
    with suppress(OSError):
        if not (named := socket.gethostbyname(socket.gethostname())).startswith("127."):
            return named
    return next((address for address in known.values() if not address.startswith("127.")), LOOPBACK)


def tunnel(port: int, host: str | None = None) -> str:
    """The ssh command that brings a loopback port of `host`, or of this machine, to another one."""
    try:
        user = f"{getpass.getuser()}@"
    except (KeyError, OSError):  # a container's user may have no name
        user = ""
    host = host or socket.gethostname()
    login = os.environ.get("PBS_O_HOST") or os.environ.get("SLURM_SUBMIT_HOST")
    jump = ["-J", user + login] if login and login.partition(".")[0] != host.partition(".")[0] else []
    return shlex.join(["ssh", "-L", f"{port}:{LOOPBACK}:{port}", "-N", *jump, user + host])
