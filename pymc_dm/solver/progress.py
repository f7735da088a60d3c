"""A progress bar that appears only once a fit has kept the user waiting."""

import time
from typing import Any

from pymc.progress_bar import default_progress_theme
from rich import progress
from rich.console import Console

_PATIENCE_SECONDS = 1.0


class Progress:
    """Counts through the stages of a fit. Use it as a context manager."""

    def __init__(self, enabled: bool) -> None:
        self._due = time.monotonic() + _PATIENCE_SECONDS if enabled else float("inf")
        self._bar: progress.Progress | None = None
        self._state: dict[str, Any] = {"description": "", "total": None, "completed": 0}

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def stage(self, description: str, total: int | None) -> None:
        """Begin a stage of at most `total` steps."""
        self._state = {"description": description, "total": total, "completed": 0}

    def advance(self, divergence: float) -> None:
        """Count one step of the stage."""
        self._state["completed"] += 1
        self.pulse(divergence)

    def pulse(self, divergence: float) -> None:
        """Show the current divergence, if the bar is due."""
        if time.monotonic() < self._due:
            return
        if self._bar is None:
            self._bar = progress.Progress(
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TextColumn("D = {task.fields[divergence]:.6g}"),
                console=Console(theme=default_progress_theme, stderr=True),
            )
            self._bar.add_task(divergence=divergence, **self._state)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], divergence=divergence, **self._state)
