"""The fast parser gives what the general one gives, or gives up."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rig.errors import RigError
from rig.recordings import plain_rows, table
from rig.recordings.dialect import Dialect
from tests.rig.recordings.samples import events, read, write

FORM = Dialect(",", ["time_s", "channel"], 2, 1, [], "point")
TIMES = ["1.5", "-0.25", "3", "5e-05", "1.25E+01", " 2", '"4.5"', ".5", "0.1234567890123456789012"]
ODD_TIMES = ["", "nan", "1e2", "1.2.3", "-", "1,5", "2 ", "x", "1e+9z", "99999999999999999999"]
LABELS = ["a", "007", "7", '"a b"', "é"]
ODD_LABELS = ["", " ", " a", '"a"', '"a,b"', '"', 'a"b"', "a,b"]


@pytest.mark.parametrize("spelling", ["{:.6f}", "{!r}", "{:.18e}"])
def test_numbers_and_many_labels_across_blocks(monkeypatch, spelling):
    monkeypatch.setattr(plain_rows, "_BLOCK_BYTES", 1000)
    random = np.random.default_rng(0)
    cells = [spelling.format(each) for each in random.normal(0, 1000, 5000).tolist()]
    labels = [f"c{each}" for each in random.integers(3000, size=5000)]
    data = "\n".join(map(",".join, zip(cells, labels, strict=True))).encode()
    times, names, index = plain_rows.parse(data, 0, FORM, 0, 1, None)
    assert times == pytest.approx([float(cell) for cell in cells], rel=1e-15)
    assert [names[each] for each in index] == labels


@settings(max_examples=100)
@given(
    st.lists(
        st.tuples(st.sampled_from(TIMES * 4 + ODD_TIMES), st.sampled_from(LABELS * 6 + ODD_LABELS)),
        max_size=4,
    ),
    st.sampled_from(["", "\n", "\n\n"]),
)
def test_both_parsers_read_or_refuse_alike(tmp_path_factory, rows, ending):
    text = "time_s,channel\n0.5,a\n" + "\n".join(map(",".join, rows)) + ending
    path = write(tmp_path_factory.getbasetemp() / "either.csv", text)

    def outcome(fast_from_bytes):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(table, "_FAST_FROM_BYTES", fast_from_bytes)
            try:
                return events(read(path))
            except RigError as error:
                return str(error)

    assert outcome(0) == outcome(2**30)
