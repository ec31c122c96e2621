"""A cut or corrupted file is read or refused in one line. It never raises anything else."""

import numpy as np
import pytest

from rig.errors import RigError
from tests.rig.recordings.every_format import FORMATS
from tests.rig.recordings.samples import read

TRIES = 24
# The HDF5 library can itself hang or crash on a corrupted file, so these are only cut short.
ONLY_CUT = ("NWB", "MaxWell", "Multi Channel Systems", "3Brain")


def damaged(data, random, only_cut):
    kind = 0 if only_cut else random.integers(4)
    # Headers are at the start, and matter most.
    at = int(len(data) * random.random() ** random.choice([1, 4]))
    if kind == 0:
        return data[:at]
    length = int(random.choice([1, 4, 64]))
    patch = [b"", random.bytes(length), bytes([random.choice([0, 255])]) * length][kind - 1]
    return data[:at] + patch + data[at + length :]


@pytest.mark.parametrize("name", FORMATS)
def test_damage_gives_a_refusal_or_a_sound_recording(tmp_path_factory, name):
    folder = tmp_path_factory.mktemp("source")
    path, options = FORMATS[name](folder)
    files = sorted(each for each in folder.rglob("*") if each.is_file())
    random, refused = np.random.default_rng(0), 0
    for _ in range(TRIES):
        whole = (file := files[random.integers(len(files))]).read_bytes()
        file.write_bytes(damaged(whole, random, name in ONLY_CUT))
        try:
            spikes = read(path, **options).spikes
        except RigError as error:
            assert "\n" not in str(error)
            refused += 1
        else:
            assert (np.diff(spikes.ticks) >= 0).all()
            assert len(spikes.within(spikes.observed).ticks) == len(spikes.ticks)
        file.write_bytes(whole)
    assert refused
