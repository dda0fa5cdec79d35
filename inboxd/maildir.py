"""The files: a Maildir for the main inbox, with the gate inbox as its Maildir++ folder.

Each file is named after its message's id. Storing one twice therefore leaves one file, and it
can be found again after a mail reader has flagged it.
"""

from pathlib import Path
from typing import Literal

from tollkit.files import PRIVATE, sync_directory, write_durably

Box = Literal["main", "gate"]


class Maildir:
    def __init__(self, root: Path) -> None:
        self._boxes: dict[Box, Path] = {"main": root, "gate": root / ".Gate"}
        for directory in self._boxes.values():
            for part in ("", "tmp", "new", "cur"):
                (directory / part).mkdir(mode=0o700, parents=True, exist_ok=True)
            sync_directory(directory)
        (self._boxes["gate"] / "maildirfolder").touch(PRIVATE)

    def add(self, box: Box, name: str, message: bytes) -> None:
        directory = self._boxes[box]
        write_durably(directory / "new" / name, message, PRIVATE, via=directory / "tmp")

    def read(self, box: Box, name: str) -> bytes | None:
        """None if another program has removed it."""
        path = self._find(box, name)
        return path.read_bytes() if path else None

    def move(self, name: str, source: Box, target: Box | None) -> None:
        """To no box means to delete. Safe to repeat."""
        path = self._find(source, name)
        if path is None:
            return
        if target is None:
            path.unlink()
        else:
            moved = path.rename(self._boxes[target] / path.parent.name / path.name)
            sync_directory(moved.parent)
        sync_directory(path.parent)

    def _find(self, box: Box, name: str) -> Path | None:
        directory = self._boxes[box]
        for likely in (f"new/{name}", f"cur/{name}:2,S", f"cur/{name}:2,"):
            if (directory / likely).exists():
                return directory / likely
        flagged = (path for part in ("cur", "new") for path in (directory / part).glob(f"{name}*"))
        return next(flagged, None)


def file_name(message_id: str, received_at_ms: int) -> str:
    return f"{received_at_ms // 1000}.{message_id}.mailtoll"
