"""The command `prepare`, which compiles the tracker ahead of its first use."""

import contextlib

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from dopplernet.estimator.tracking.filters import DEFAULT_FILTER, prepare_filter
from dopplernet.jit import compiler

# Without a terminal, progress is printed as this many lines.
PROGRESS_LINES = 5


def prepare() -> None:
    """Example: dopplernet prepare"""
    console = Console(stderr=True, highlight=False)
    bar = Progress("Compiling the tracker", BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), console=console)
    task = bar.add_task("compile", total=1.0)
    parts_shown: set[int] = set()

    def show(fraction: float) -> None:
        part = min(int(fraction * PROGRESS_LINES), PROGRESS_LINES - 1)
        if console.is_terminal:
            if not bar.live.is_started:
                stack.enter_context(bar)
            bar.update(task, completed=fraction)
        elif part not in parts_shown:
            parts_shown.add(part)
            console.print(f"Compiling the tracker, which is done only once: {part / PROGRESS_LINES:.0%}")

    with contextlib.ExitStack() as stack, compiler.reporting(show):
        prepare_filter(DEFAULT_FILTER)
        bar.update(task, completed=1.0)
