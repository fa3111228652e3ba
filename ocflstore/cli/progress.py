"""One line on a terminal that shows how far the work has got."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from ..model.display import count, size
from ..model.meter import Meter, watched

if TYPE_CHECKING:
    from rich.progress import Progress

_FIRST_DRAW_AFTER = 0.3
"""A command that takes fewer seconds shows nothing, and never loads rich."""
_REDRAW_EVERY = 0.1


class ProgressLine:
    """A thread of its own draws it, so the work only counts, and a stalled step still shows."""

    def __init__(self) -> None:
        self._meters: list[Meter] = []
        self._terminal_lock = threading.RLock()
        self._ended = threading.Event()
        self._bar: Progress | None = None
        self._shown: Meter | None = None
        self._is_drawn = False

    @contextmanager
    def watching(self) -> Iterator[None]:
        token = watched.set(self._meters)  # `metered` adds each open meter to this list.
        threading.Thread(target=self._keep_drawing, daemon=True).start()
        try:
            yield
        finally:
            watched.reset(token)
            self.end()

    def end(self) -> None:
        with self.cleared():
            self._ended.set()

    @contextmanager
    def cleared(self) -> Iterator[None]:
        """For other output, which must not land in the line."""
        with self._terminal_lock:
            if self._is_drawn:
                self._erase()
            yield

    def _keep_drawing(self) -> None:
        time.sleep(_FIRST_DRAW_AFTER - _REDRAW_EVERY)
        with suppress(OSError):  # the terminal has gone
            while not self._ended.wait(_REDRAW_EVERY):
                with self.cleared():
                    if (meters := list(self._meters)) and not self._ended.is_set():
                        self._draw(_most_telling(meters))

    def _erase(self) -> None:
        from rich.control import Control
        from rich.segment import ControlType

        assert self._bar
        self._bar.console.control(
            Control(ControlType.CARRIAGE_RETURN, (ControlType.ERASE_IN_LINE, 2))
        )
        self._is_drawn = False

    def _draw(self, meter: Meter) -> None:
        from rich.segment import Segments

        if self._bar is None or meter is not self._shown:
            self._bar, self._shown = _bar_for(meter), meter
        bar, done, total = self._bar, meter.done, meter.total
        (task,) = bar.tasks
        task.total = total
        amount = size(done) if meter.counts_bytes else f"{done:,}"
        if total is not None:
            amount += f" of {size(total) if meter.counts_bytes else count(total, 'object')}"
        if meter.counts_bytes and task.speed:
            amount += f", {size(int(task.speed))}/s"
        if total and done < total and (left := task.time_remaining) is not None:
            amount += f", {left // 3600:.0f}:{left // 60 % 60:02.0f}:{left % 60:02.0f} left"
        bar.update(task.id, completed=done, amount=amount)
        # One column is spare, since some terminals begin a new line after the last.
        options = bar.console.options.update_width(bar.console.width - 1)
        line = bar.console.render_lines(bar.get_renderable(), options, pad=False)[0]
        self._is_drawn = True
        bar.console.print(Segments(line), end="")


def _most_telling(meters: list[Meter]) -> Meter:
    """Prefer one that has begun, then one that counts objects, and then the outermost."""
    return max(meters, key=lambda meter: (meter.done > 0, not meter.counts_bytes))


def _bar_for(meter: Meter) -> Progress:
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn(meter.label),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[amount]}"),
        console=console.Console(file=sys.stderr),
    )
    bar.add_task(meter.label, total=None, completed=meter.done, amount="")
    return bar
