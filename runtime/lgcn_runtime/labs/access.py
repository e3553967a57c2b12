"""Whether this account can work with a lab folder, said in a sentence with the remedy."""

import contextlib
import errno
import os
import stat
import sys
from pathlib import Path

SHEET_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")
PLACES = ("done", "refused")
Stamp = tuple[int, int]  # a file's size and time of change


def list_sheets(folder: Path) -> dict[Path, Stamp]:
    """Oldest first, so that a correction comes after what it corrects."""
    found = []
    for path in folder.iterdir():
        if path.suffix.lower() in SHEET_SUFFIXES and path.name[0] not in ".~":
            try:
                status = path.stat()
            except FileNotFoundError:  # renamed meanwhile
                continue
            except OSError:
                if not path.is_symlink():
                    raise
                status = path.lstat()  # reading it will fail, and name it
            if stat.S_IFMT(status.st_mode) in (stat.S_IFREG, stat.S_IFLNK) and status.st_size:
                found.append((status.st_mtime_ns, path, status.st_size))
    return {path: (size, changed) for changed, path, size in sorted(found)}


def saved_after(folder: Path, changed: int) -> list[Path]:
    """The sheets in the folder and in `done` that were saved after this time, oldest first."""
    found = []
    for place in (folder, folder / "done"):
        with contextlib.suppress(OSError):  # `done` is made when it is first needed
            for path in list_sheets(place):
                status = path.stat()
                # A lab computer's fast clock cannot make a sheet newer than its arrival here.
                found.append((min(status.st_mtime_ns, status.st_ctime_ns), path))
    return [path for saved, path in sorted(found) if saved > changed]


def folder_problem(folder: Path) -> str:
    """What keeps the sheets in `folder` from being taken, or "". Nothing is changed.

    A folder that is missing but can be made is in order: the service makes it when it starts.
    """
    try:
        sheets = list_sheets(folder)
    except FileNotFoundError as error:
        parent = next(path for path in folder.absolute().parents if os.path.exists(path))
        makeable = _may(parent, os.W_OK | os.X_OK) and not folder.is_symlink()
        return "" if makeable else unlisted(folder, error)
    except OSError as error:
        return unlisted(folder, error)
    if problem := unemptied(folder):
        return problem
    for path in sheets:
        if not _may(path, os.R_OK):
            return unread(path, PermissionError(errno.EACCES, os.strerror(errno.EACCES)))
        if _is_anothers_in_a_sticky_folder(path):
            return unmoved(path, PermissionError(errno.EPERM, os.strerror(errno.EPERM)))
    return ""


def unlisted(folder: Path, error: OSError) -> str:
    if isinstance(error, FileNotFoundError):
        return (
            f"the lab folder {folder} is missing; make or mount it, and let {_account()} and the "
            "lab write to it"
        )
    if isinstance(error, NotADirectoryError):
        return f"the lab folder {folder} is not a folder; correct lab_folder.path"
    return (
        f"the lab folder {folder} cannot be read ({error.strerror}); let {_account()} read and "
        "write it"
    )


def unemptied(folder: Path) -> str:
    """Why no sheet could be moved out of the folder, or ""."""
    for place in (folder, *(folder / name for name in PLACES)):
        if not os.path.lexists(place):
            continue
        if not place.is_dir():
            return f"the lab folder cannot be emptied, as {place} is not a folder; remove that file"
        if not _may(place, os.W_OK | os.X_OK):
            if sys.platform != "win32" and os.statvfs(place).f_flag & os.ST_RDONLY:
                return (
                    f"the lab folder cannot be emptied, as {place} is read-only here; mount it "
                    "writable, or add it to the service's ReadWritePaths"
                )
            return f"the lab folder cannot be emptied; let {_account()} write to {place}"
    return ""


def unread(path: Path, error: OSError) -> str:
    return (
        f"the lab sheet {path} cannot be read ({error.strerror}); let {_account()} read it, and "
        "have the lab save its sheets readable for the folder's group"
    )


def unmoved(path: Path, error: OSError) -> str:
    remedy = f"close it if it is open, and let {_account()} write to its folder"
    if _is_anothers_in_a_sticky_folder(path):
        remedy = f"it is another account's in a sticky folder, so run: chmod -t {path.parent}"
    return f"the lab sheet {path} cannot be moved away ({error.strerror}); {remedy}"


def _may(path: Path, mode: int) -> bool:
    return os.access(path, mode, effective_ids=os.access in os.supports_effective_ids)


def _is_anothers_in_a_sticky_folder(path: Path) -> bool:
    if sys.platform == "win32" or not os.path.lexists(path):
        return False
    folder = path.parent.stat()
    owners = (0, folder.st_uid, path.lstat().st_uid)
    return bool(folder.st_mode & stat.S_ISVTX) and os.geteuid() not in owners


def _account() -> str:
    if sys.platform == "win32":
        return "the service's account"
    import pwd

    try:
        return f"the account {pwd.getpwuid(os.geteuid()).pw_name!r}"
    except KeyError:  # as in a container
        return f"the account with uid {os.geteuid()}"
