"""What a file needs of its disk: to outlast a power cut, and for WAL, to be on this computer."""

import os
import re
import sqlite3
from contextlib import suppress
from pathlib import Path, PurePath

import psutil

from rig.errors import RigError

#: As Linux and macOS name them, without any `fuse.` in front.
_NETWORK_SYSTEMS = frozenset(
    {"nfs", "nfs4", "cifs", "smb3", "smbfs", "afpfs", "webdav", "davfs", "ftp", "ncpfs", "afs"}
    | {"ceph", "ceph-fuse", "glusterfs", "lustre", "gpfs", "beegfs", "panfs", "wekafs", "vboxsf"}
    | {"sshfs", "rclone", "s3fs", "gcsfuse", "curlftpfs", "gvfsd-fuse", "kio-fuse"}
)


def file_uri(path: Path) -> str:
    # SQLite takes no host in a URI, so a network share's goes into the path.
    return re.sub("^file://(?!/)", "file:////", path.resolve().as_uri())


def make_durable(connection: sqlite3.Connection, power_cut: bool) -> None:
    """Either way a commit survives a killed process. Only tissue needs more than that."""
    connection.execute(f"PRAGMA synchronous = {'FULL' if power_cut else 'NORMAL'}")
    # On macOS a plain fsync leaves the data in the drive's cache. Elsewhere this does nothing.
    connection.execute(f"PRAGMA fullfsync = {int(power_cut)}")


def publish(draft: Path, path: Path) -> None:
    """Give a finished file its name, so that it never exists half made."""
    draft.replace(path)
    for folder in path.resolve().parents[:2]:  # its folder may be new as well
        with suppress(OSError):  # Windows opens no folder, and journals names by itself
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def require_local(folder: Path) -> None:
    if share := network_share(folder.resolve()):
        raise RigError(
            f"{folder} is on a network share ({share}), where a session can be corrupted: keep "
            "the session's folder on a local disk, and copy it to the share when it has ended"
        )


def network_share(path: PurePath) -> str | None:
    """What kind of share an absolute path is on, if any. It need not exist yet."""
    drive = path.drive.upper()
    if drive.startswith("\\\\?\\UNC") or (drive.startswith("\\\\") and drive[2] not in "?."):
        return path.drive
    try:
        mounts = [m for m in psutil.disk_partitions(all=True) if path.is_relative_to(m.mountpoint)]
    except OSError:
        return None
    # The deepest mount holds the path; of two in one place, the later hides the earlier.
    mount = max(reversed(mounts), key=lambda each: len(each.mountpoint), default=None)
    if mount and "remote" in mount.opts.split(","):
        return "a mapped drive"
    if mount and mount.fstype.lower().removeprefix("fuse.") in _NETWORK_SYSTEMS:
        return mount.fstype
    return None
