import gzip

import pytest

from rig import text
from rig.errors import RigError
from rig.text import read_text

TEXT = 'note = "15 µA – left"\nseed = 1\n'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_saved_form_gives_the_same_text(tmp_path, encoding, ending):
    path = tmp_path / "file.toml"
    path.write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n", "is empty"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0\0\0\0\0", "binary"),
        (b"PK\x03\x04\x14\0", "save the sheet as CSV"),
        (gzip.compress(TEXT.encode())[:-6], "truncated"),
        (TEXT.encode("utf-16")[:-1], "truncated"),
        (b"a\n" * 40_000 + b"\0" * 9, "zero bytes in line 40,001"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_text_is_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(RigError, match=cause):
        read_text(tmp_path / "file")


def test_one_name_stays_one_name(tmp_path):
    (tmp_path / "file").write_bytes("é é e\u0301 ".encode() + "é".encode("cp1252"))
    notices = []
    assert text.read_utf8(tmp_path / "file", notices).decode() == "é é é é"
    assert "not UTF-8" in notices[0]


def test_a_missing_file_and_a_folder_are_told_apart(tmp_path):
    with pytest.raises(RigError, match="does not exist"):
        read_text(tmp_path / "absent")
    with pytest.raises(RigError, match="is a folder"):
        read_text(tmp_path)


def test_a_small_gzip_file_cannot_unpack_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 10_000)
    (tmp_path / "file.gz").write_bytes(gzip.compress(b"1\n" * 50_000))
    with pytest.raises(RigError, match="over the limit"):
        read_text(tmp_path / "file.gz")


@pytest.mark.parametrize("members", [1, 40])
def test_a_gzip_file_past_the_limit_is_refused_before_it_is_kept(tmp_path, monkeypatch, members):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 100_000)
    monkeypatch.setattr(text, "_unzip", None)
    (tmp_path / "file.gz").write_bytes(gzip.compress(b"1\n" * (60_000 // members)) * members)
    with pytest.raises(RigError, match="over the limit"):
        text.read_text(tmp_path / "file.gz")
