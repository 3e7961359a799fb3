"""A folder of results that is replaced whole, or not at all."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from envepi.common.writing import atomically, try_writing, write_text, writing

# Lists what envepi wrote in a folder. Anything else there is the user's, and is kept.
LIST = ".envepi-results"


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Give an empty folder to write in, which takes the place of ``folder`` once all is written."""
    folder = folder.expanduser().resolve()
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file. Choose another folder.")
    if folder.is_dir() and any(folder.iterdir()) and not (folder / LIST).is_file():
        raise FileExistsError(
            f"{folder} holds files that envepi did not write. Choose another folder."
        )
    if Path.cwd().is_relative_to(folder):
        raise OSError(f"The results replace {folder}, so run this from outside that folder.")
    mark = uuid.uuid4().hex[:8]
    new, old = (folder.with_name(f".{folder.name}-{mark}.{end}") for end in ("partial", "old"))
    try:
        with writing(folder):
            new.mkdir(parents=True)
            if folder.is_dir():
                # The fit holds the user's data: keep any limit on who may read it.
                shutil.copymode(folder, new)
            try_writing(new)
        with _known_as(new, folder):
            yield new
        written = sorted(path.relative_to(new).as_posix() for path in new.rglob("*.*"))
        try:
            with _known_as(new, folder):
                write_text(new / LIST, "\n".join(written))
            if folder.is_dir():
                _carry_over(folder, new)
                folder.rename(old)
            new.rename(folder)
        except OSError as error:
            # On Windows, a table that is open in Excel is enough.
            kept = new.rename(folder.with_name(f"{folder.name}-{mark}"))
            raise OSError(
                f"Cannot replace {folder} ({error}). The results are in {kept}."
            ) from error
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
        for leftover in (new, old):
            shutil.rmtree(leftover, ignore_errors=True)


@contextmanager
def _known_as(new: Path, folder: Path) -> Iterator[None]:
    """Have an error name a file by the place that it was meant for, which the user knows."""
    try:
        yield
    except OSError as error:
        if error.strerror is not None:
            error.strerror = error.strerror.replace(str(new), str(folder))
        raise


def _carry_over(old: Path, new: Path) -> None:
    """Copy what the user has put among the earlier results."""
    listed = old / LIST
    ours = {LIST, *(listed.read_text(encoding="utf-8").split("\n") if listed.exists() else ())}

    def skipped(place: str, names: list[str]) -> list[str]:
        paths = {name: Path(place, name).relative_to(old) for name in names}
        return [k for k, path in paths.items() if path.as_posix() in ours or (new / path).is_file()]

    def copy(source: str, target: str) -> None:
        with _known_as(new, old), atomically(Path(target)) as partial:
            shutil.copyfile(source, partial)
        shutil.copystat(source, target)

    shutil.copytree(old, new, symlinks=True, ignore=skipped, copy_function=copy, dirs_exist_ok=True)
    for path in (path for path in ours if (new / path).is_file() and (old / path).is_file()):
        if (new / path).resolve().is_relative_to(new):
            shutil.copymode(old / path, new / path)
