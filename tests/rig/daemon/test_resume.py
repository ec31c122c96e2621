"""What a session may be resumed on, and under which limits."""

import pytest

from rig.daemon.history import _latest_rig
from rig.errors import RigError
from rig.replay.verify import verify
from rig.store import SessionReader
from tests.rig.daemon.days import Booth, day, script, switched_on, trials_of
from tests.rig.support import TRAIN

LONG = script("ab" * 15)


@pytest.fixture
def booth():
    with switched_on(Booth()) as booth:
        yield booth


def layout(path, pitch):
    rows = [f"{name},{pitch * k},0" for k, name in enumerate("abcd")]
    path.write_text("\n".join(["channel,x_um,y_um", *rows]))
    return str(path)


async def interrupted(booth, folder, **options):
    """Two trains, and a third that the device does not confirm."""
    last = len(booth.delivered) + 3
    unsure = {"status": "unknown"}
    booth.answer = lambda ack: ack.model_copy(update=unsure) if len(booth.sites) == last else ack
    await day(booth, folder, LONG, **options)


async def test_another_array_is_refused(booth, tmp_path):
    same = {"array": {"name": "M1"}, "layout": layout(tmp_path / "same.csv", 400)}
    await interrupted(booth, tmp_path, **same)
    for change, said in [
        ({"array": {"name": "M2"}}, "names 'M2'"),
        ({"array": {}}, "names none"),
        ({"layout": layout(tmp_path / "other.csv", 200)}, "another layout"),
        ({"limits": {"barred": ["e"]}}, "no site"),
    ]:
        with pytest.raises(RigError, match=said):
            await day(booth, tmp_path, LONG, resume=True, **same | change)
    with switched_on(Booth(name="booth 2")) as other, pytest.raises(RigError, match="another name"):
        await day(other, tmp_path, LONG, resume=True, **same)
    assert booth.sites == "aba" and not other.delivered


async def test_limits_tighten_and_never_loosen(booth, tmp_path):
    await interrupted(booth, tmp_path)
    with pytest.raises(RigError, match=r"looser: limits.current.min_gap_s = 0.5 \(it was 1\)"):
        await day(booth, tmp_path, LONG, resume=True, current={"min_gap_s": 0.5})
    current = {"max_electrode_dose_uc": 6 * TRAIN.dose, "electrode_area_um2": 1900}
    await interrupted(booth, tmp_path, resume=True, current=current, limits={"barred": ["b"]})
    with SessionReader(tmp_path) as session:
        assert _latest_rig(session)["limits"]["barred"] == ["b"]
    with pytest.raises(RigError, match="max_electrode_dose_uc = 15"):
        await day(booth, tmp_path, LONG, resume=True)
    await day(booth, tmp_path, LONG, resume=True, current=current)
    assert booth.sites == "aba" + "aaaa"
    assert trials_of(tmp_path)[-2].breach == "limits.current.max_electrode_dose_uc"
    assert verify(tmp_path, LONG)["trials"] == 30
