"""The driver's side of the dashboard's Bixel page: put it on a scheduler, and send it each run's state."""

import json
import logging
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cloudpickle  # type: ignore[import-untyped]
import distributed

from bixel.datasets.errors import persisting
from bixel.schedulers.board import page
from bixel.schedulers.network import LOOPBACK

logger = logging.getLogger(__name__)


@dataclass
class _Outbox:
    """Each run's newest unsent state. With one message under way at a time, a slow scheduler builds no backlog."""

    waiting: dict[str, str] = field(default_factory=dict)
    sending: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)


_OUTBOXES: WeakKeyDictionary[distributed.Client, _Outbox] = WeakKeyDictionary()


class Place(NamedTuple):
    port: int
    path: str

    @property
    def url(self) -> str:
        """On the scheduler's machine, or through a tunnel."""
        return f"http://{LOOPBACK}:{self.port}{self.path}"


def install(client: distributed.Client, *, own: bool = False) -> Place | None:
    """Add /bixel to the dashboard of the client's scheduler. Only our `own` scheduler is given a dashboard if it has
    none. A run goes on without the page."""
    try:
        template = resources.files(__name__).joinpath("page.html").read_text(encoding="utf-8")
        cloudpickle.register_pickle_by_value(page)  # someone else's scheduler need not have Bixel
        if place := persisting(lambda: client.run_on_scheduler(page.attach, template, own)):
            _OUTBOXES.setdefault(client, _Outbox())
            return Place(*place)
    except Exception as error:
        logger.warning("The dashboard will have no Bixel page: %r", error)
    return None


def publish_last(client: distributed.Client, run_id: str, state: dict[str, Any]) -> None:
    """As `publish`, but it waits a moment for whoever is watching to be told, since the scheduler may then close."""
    if client in _OUTBOXES:
        with suppress(Exception):
            states = {run_id: _text(state | {"ended": True})}
            persisting(lambda: client.sync(getattr(client.scheduler, page.OPERATION), states=states, last=True))


def _text(state: dict[str, Any]) -> str:
    return json.dumps(state, default=lambda scalar: scalar.item())


def publish(client: distributed.Client, run_id: str, state: dict[str, Any]) -> None:
    """Show a run's state on the page that `install` added. Returns at once, and never raises."""
    try:
        if (outbox := _OUTBOXES.get(client)) is None or client.loop is None:
            return
        text = _text(state)  # also a copy: the caller goes on changing it
        with outbox.lock:
            page.keep_recent(outbox.waiting, run_id, text)
            if not outbox.sending:
                client.loop.add_callback(_send, client, outbox)
                outbox.sending = True
    except Exception:
        logger.debug("A run's state was not published.", exc_info=True)


async def _send(client: distributed.Client, outbox: _Outbox) -> None:
    while True:
        with outbox.lock:
            states, outbox.waiting = outbox.waiting, {}
            if not states:
                outbox.sending = False
                return
        try:
            await getattr(client.scheduler, page.OPERATION)(states=states)
        except Exception:
            logger.debug("The scheduler did not take the runs' states.", exc_info=True)
