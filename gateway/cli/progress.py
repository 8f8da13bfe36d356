"""Shows the progress bar of a long command, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(first: str) -> Iterator[Callable[[str, float], None]]:
    """Show a bar labelled `first`, and yield a function that takes the current activity and the share that is done."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bars:
        bar = bars.add_task(first, total=1)
        try:
            # Stay below 100%, because a bar that reaches its end stops its clock for good.
            yield lambda doing, share: bars.update(bar, description=doing, completed=min(share, 0.999))
        except Exception:
            bars.remove_task(bar)  # so that the error stands alone
            raise
        bars.update(bar, description="Done", completed=1)
