import pytest

from tests.rig.support import fcf_rig


@pytest.mark.parametrize(("command", "switch"), [((), "--version"), (("demo",), "--dirty")])
def test_a_switch_is_shown_with_no_value(command, switch):
    printed = fcf_rig(*command, "--help")
    assert switch in printed and "bool" not in printed.lower()
