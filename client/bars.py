"""A run's progress on the screen: bars on a terminal or in a notebook, and plain lines anywhere else."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from bixel.pipeline.work.progress import Event, Lines, Listener

REFRESH_SECONDS = 0.5
FIRST_NOTES = 2  # they stay in a notebook while the run lasts: its size, and the dashboard's address


@contextmanager
def progress_shown(wanted: bool | None) -> Iterator[list[Listener]]:
    """With None, only where someone is looking, and not for runs in threads, whose bars would overwrite each other."""
    if wanted is False or not (wanted or threading.current_thread() is threading.main_thread()):
        yield []
    elif _in_notebook():
        with _Cell() as cell:
            yield [cell]
    elif _is_terminal(sys.stderr):
        with _terminal_bars() as bars:
            yield [bars]
    else:
        yield [Lines(sys.stderr)] if wanted and sys.stderr else []


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def _is_terminal(stream: Any) -> bool:
    with suppress(AttributeError, ValueError):  # a program may have closed or replaced it
        return bool(stream.isatty())
    return False


@contextmanager
def _terminal_bars() -> Iterator[Listener]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
    from rich.text import Text

    columns = TextColumn("{task.description:<7}"), BarColumn(), TimeElapsedColumn(), TextColumn("{task.fields[state]}")
    console, shared = Console(stderr=True), _is_terminal(sys.stdout)  # what is printed to a file must still go there
    with Progress(*columns, console=console, refresh_per_second=4, redirect_stdout=shared) as bars:
        tasks: dict[str, TaskID] = {}

        def show(event: Event) -> None:
            if event.kind == "step":
                if event.text not in tasks:
                    tasks[event.text] = bars.add_task(event.text, total=event.total, state="")
                bars.update(tasks[event.text], total=event.total, completed=event.done, state=event.state())
            elif event.kind != "goals":
                console.print(Text(event.line(), style="yellow" if event.kind == "warning" else ""), soft_wrap=True)

        yield show
        for task in bars.tasks:
            if task.total is None:
                bars.update(task.id, total=task.completed)


@dataclass(frozen=True)
class _Bar:
    event: Event
    share: float | None  # None for a stage that is at work, and has no known end


class _Cell:
    """One output of a notebook's cell, drawn again and again as plain HTML. It needs no widgets."""

    def __init__(self) -> None:
        self._events: list[Event] = []  # notes and warnings
        self._stages: dict[str, Event] = {}
        self._current, self._began, self._ended = "", time.monotonic(), threading.Event()
        self._thread = threading.Thread(target=self._refresh, name="bixel-bars", daemon=True)

    def __call__(self, event: Event) -> None:
        if event.kind == "step":
            self._stages, self._current = self._stages | {event.text: event}, event.text
        elif event.kind != "goals":
            self._events.append(event)

    def _drawn(self) -> dict[str, str]:
        from bixel.pipeline.views.html import render

        ended, events, seconds = self._ended.is_set(), list(self._events), time.monotonic() - self._began
        bars = [
            _Bar(event, event.done / event.total if event.total else 1 if ended or name != self._current else None)
            for name, event in self._stages.items()
        ]
        notes = [event.text for event in events if event.kind == "note"]
        notes = notes[-1:] if ended else notes[:FIRST_NOTES] + notes[FIRST_NOTES:][-1:]
        warnings = [event.line() for event in events if event.kind == "warning"]
        clock = f"{'Ran' if ended else 'Running'} for {seconds // 60:.0f}:{int(seconds % 60):02}"
        return {
            "text/html": render("progress.html", clock=clock, bars=bars, notes=notes, warnings=warnings),
            "text/plain": "\n".join([clock, *(bar.event.line() for bar in bars), *warnings, *notes]),
        }

    def _refresh(self) -> None:
        while not self._ended.wait(REFRESH_SECONDS):
            self._output.update(self._drawn(), raw=True)

    def __enter__(self) -> "_Cell":
        self._output = sys.modules["IPython"].display.display(self._drawn(), raw=True, display_id=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()
        self._output.update(self._drawn(), raw=True)
