"""Progress bars that a person sees and a pipe does not."""

import sys

from tqdm import tqdm


def progress_bar(
    total: float | None, description: str, *, enabled: bool, unit: str = "frame"
) -> tqdm:
    """A tqdm bar on stderr, to use as a context manager and advance with ``update(n)``."""
    in_jupyter = type(sys.stderr).__module__.startswith("ipykernel")
    watched = in_jupyter or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        file=sys.stderr,
        disable=not (enabled and watched),
        leave=in_jupyter,  # a notebook cannot erase a line, and would keep a stale one
        dynamic_ncols=not in_jupyter,
    )
