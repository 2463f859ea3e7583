"""A disk that fills."""

import errno
import os
from pathlib import Path


def fill_disk(patch, after):
    """From the first file whose name has `after` in it, no file reaches the disk."""
    opener, full = Path.open, []

    def open_(path, mode="r", *rest, **options):
        if "w" in mode and (full or after in path.name):
            full.append(path)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return opener(path, mode, *rest, **options)

    patch.setattr(Path, "open", open_)
