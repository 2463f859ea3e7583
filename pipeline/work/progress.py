"""The one channel by which a run tells how it is doing: to the terminal, the log and any other listener."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TextIO

if TYPE_CHECKING:
    from bixel.pipeline.work.run import Run


@dataclass(frozen=True)
class Event:
    kind: Literal["note", "warning", "step", "goals"]
    text: str  # for a step, the name of the stage
    done: int = 0
    total: int | None = None
    objective: float | None = None
    goals: tuple[dict[str, Any], ...] = ()  # of the best plan so far
    uncertainty: float | None = None  # of a Monte Carlo dose

    def line(self) -> str:
        if self.kind != "step":
            return f"Warning: {self.text}" if self.kind == "warning" else self.text
        return f"{self.text}: {self.state()}"

    def state(self) -> str:
        """Of a step: how far its stage has come."""
        count = f"{self.done} of {self.total}" if self.total else f"iteration {self.done}"
        count += "" if self.uncertainty is None else f", uncertainty {self.uncertainty:.2%}"
        return count + ("" if self.objective is None else f", objective {self.objective:.6g}")

    def facts(self) -> dict[str, Any]:
        """Of a step, as JSON values. It has no objective where that is not known."""
        known = {} if self.objective is None else {"objective": float(self.objective)}
        return {"stage": self.text, "done": int(self.done), "total": self.total and int(self.total)} | known


Listener = Callable[[Event], None]


class Progress:
    def __init__(self, listeners: Iterable[Listener] = ()) -> None:
        self.listeners = list(listeners)
        self.warnings: list[str] = []
        self.latest: dict[str, Any] = {}  # the last step's facts, with the last objective that was told
        self.run: Run | None = None  # once it is on its workers, for whoever wants its best plan

    def _tell(self, event: Event) -> None:
        for listener in self.listeners:
            listener(event)

    def note(self, text: str) -> None:
        self._tell(Event("note", text))

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self._tell(Event("warning", text))

    def step(
        self,
        stage: str,
        done: int,
        total: int | None = None,
        objective: float | None = None,
        uncertainty: float | None = None,
    ) -> None:
        event = Event("step", stage, done, total, objective, uncertainty=uncertainty)
        self.latest = self.latest | event.facts()
        self._tell(event)

    def goals(self, checked: Iterable[dict[str, Any]]) -> None:
        self._tell(Event("goals", "", goals=tuple(checked)))


class Lines:
    """A listener that writes plain lines, and steps no more often than a log can bear."""

    def __init__(self, stream: TextIO, every_seconds: float = 2.0) -> None:
        self._stream, self._every = stream, every_seconds
        self._stage, self._written_at = "", 0.0

    def __call__(self, event: Event) -> None:
        if event.kind == "goals":
            return
        if event.kind == "step":
            recent = time.monotonic() - self._written_at < self._every
            if recent and event.text == self._stage and event.done != event.total:
                return
            self._stage, self._written_at = event.text, time.monotonic()
        with suppress(OSError):  # a closed terminal or a full disk is no reason to drop a plan
            for line in event.line().split("\n"):
                print(time.strftime("%H:%M:%S"), line, file=self._stream, flush=True)
