"""Progress bars for work that is usually quick."""

from tqdm import tqdm

_PATIENCE_SECONDS = 5.0


def progress_if_slow(what: str, rows: int) -> tqdm:
    """A bar over rows, which shows only after a few seconds. ``TQDM_DISABLE=1`` hides it."""
    options = {"unit": " rows", "unit_scale": True, "leave": False}
    return tqdm(desc=what, total=rows, delay=_PATIENCE_SECONDS, **options)
