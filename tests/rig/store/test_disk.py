import sqlite3
import sys
from pathlib import PurePosixPath, PureWindowsPath
from types import SimpleNamespace

import psutil
import pytest

from rig.store import Header, SessionWriter
from rig.store.disk import network_share
from tests.rig.support import Bench, fcf_rig


def mount(monkeypatch, *rows):
    mounts = [SimpleNamespace(mountpoint=at, fstype=kind, opts=opts) for at, kind, opts in rows]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)


@pytest.mark.parametrize(
    ("path", "share"),
    [
        (PurePosixPath("/data/day1"), None),
        (PurePosixPath("/mnt/lab/day1"), "nfs4"),
        (PurePosixPath("/mnt/laboratory"), None),
        (PurePosixPath("/mnt/lab/scratch/day1"), None),
        (PurePosixPath("/Volumes/Lab Share/day1"), "smbfs"),
        (PurePosixPath("/home/me/far/day1"), "fuse.sshfs"),
        (PureWindowsPath(r"C:\data"), None),
        (PureWindowsPath(r"\\?\C:\data"), None),
        (PureWindowsPath(r"z:\data"), "a mapped drive"),
        (PureWindowsPath(r"\\server\lab\day1"), r"\\server\lab"),
    ],
)
def test_a_share_is_known_by_the_mount_that_holds_the_path(monkeypatch, path, share):
    mount(
        monkeypatch,
        ("/", "ext4", "rw"),
        ("/mnt/lab", "autofs", "rw"),
        ("/mnt/lab", "nfs4", "rw"),
        ("/mnt/lab/scratch", "xfs", "rw"),
        ("/Volumes/Lab Share", "smbfs", "rw"),
        ("/home/me/far", "fuse.sshfs", "rw"),
        ("C:\\", "NTFS", "rw,fixed"),
        ("Z:\\", "NTFS", "rw,remote"),
    )
    assert network_share(path) == share


def test_a_session_on_a_share_is_refused_with_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "share").mkdir()
    link = tmp_path / "share"
    if sys.platform != "win32":  # where a link takes a privilege
        (link := tmp_path / "link").symlink_to(tmp_path / "share")
    mount(monkeypatch, ("/", "ext4", "rw"), (str(tmp_path / "share"), "cifs", "rw"))
    refusal = fcf_rig("demo", "--no-console", "--out", link / "day1", ok=False)
    assert "network share (cifs)" in refusal and "local disk" in refusal
    assert not list((tmp_path / "share").iterdir())


def test_a_live_session_asks_the_drive_to_empty_its_cache(tmp_path):
    header = Header(
        session="s", started="", versions={}, protocol={}, rig={}, device=Bench().describe()
    )
    writer = SessionWriter(tmp_path)
    writer.create(header)
    connection: sqlite3.Connection = writer._connection
    pragmas = [connection.execute(f"PRAGMA {p}").fetchone() for p in ("fullfsync", "synchronous")]
    writer.close()
    assert pragmas == [(1,), (2,)]
