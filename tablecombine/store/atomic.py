"""Write a file whole or not at all."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tablecombine.errors import InputError

_SCRATCH = re.compile(r"\.(.+)\.(\d{1,9})\.partial(\.[^.]*)?")
_ABANDONED = 24 * 3600  # seconds without a write


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place only if the block succeeds."""
    target = Path(path)
    scratch = target.with_name(f".{target.stem}.{os.getpid()}.partial{target.suffix}")
    if not target.parent.is_dir():
        raise InputError(f"{target}: cannot be written, because the folder {target.parent} does not exist.")
    _remove_abandoned(target)
    try:
        yield scratch
        with open(scratch, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror or error}.") from error
    finally:
        scratch.unlink(missing_ok=True)


def _remove_abandoned(target: Path) -> None:
    """Remove what killed saves left in the folder.

    A process number means nothing on another machine that shares the folder, so it is trusted only for the file that
    is being replaced anyway. Other files' scratch goes by its age.
    """
    with suppress(OSError):
        for name in os.listdir(target.parent):
            if found := _SCRATCH.fullmatch(name):
                with suppress(OSError):
                    scratch = target.with_name(name)
                    own = found[1] + (found[3] or "") == target.name
                    if (own and _has_ended(int(found[2]))) or time.time() - scratch.stat().st_mtime > _ABANDONED:
                        scratch.unlink()


def _has_ended(process: int) -> bool:
    if os.name != "posix":  # where a signal would end the process, and a file in use cannot be removed
        return True
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return True
    return False
