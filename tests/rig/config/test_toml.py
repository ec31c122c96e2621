from rig.config.toml import read_toml


def test_pasted_spaces_are_spaces_except_in_a_string(tmp_path):
    text = '\u00a0[rest]\u200b\nduration_s\u00a0=\u202f60\u00a0# s\nnote =\u00a0"a\u00a0b"\n'
    (path := tmp_path / "a.toml").write_text(text, "utf-8")
    assert read_toml(path) == {"rest": {"duration_s": 60, "note": "a\u00a0b"}}
