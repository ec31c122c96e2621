import numpy as np
import pytest

from estimators.modules import correlation_graph, granger_graph, modularity
from sim_hardware.networks.hemispheres import Hemispheres
from sim_hardware.networks.parent_and_child import ParentAndChild

SECOND = 30_000


def counts(model, seconds):
    """`[second, bin of 100 ms, channel]`."""
    start = model.now_tick
    ticks, channels = model.advance(start + seconds * SECOND)
    binned = np.zeros((10 * seconds, len(model.channels)))
    np.add.at(binned, ((ticks - start) * 10 // SECOND, channels), 1)
    return binned.reshape(seconds, 10, -1)


@pytest.mark.parametrize("build", [ParentAndChild, Hemispheres])
def test_spikes_do_not_depend_on_the_frames(build):
    whole, cut = build(0), build(0)
    for model in (whole, cut):
        model.illuminate(1, 4000, 9000, power_mw=1)
    parts = [cut.advance(tick) for tick in (150, 150, 4500, 7050, SECOND)]
    assert np.array_equal(np.hstack(parts), whole.advance(SECOND))


def test_a_drives_b_and_c_is_alone():
    activity = counts(ParentAndChild(0), 200)
    linked = granger_graph(activity).p_value <= 0.005
    assert np.argwhere(linked).tolist() == [[1, 0]]
    # A slot of A fires with p = 1 - 0.7 (1 - 0.3 p), and one of C with 0.3.
    assert activity.mean(axis=(0, 1))[[0, 2]] == pytest.approx([20 * 0.3 / 0.79, 6], rel=0.03)


def test_light_on_a_reaches_b_alone():
    dark, lit = ParentAndChild(0), ParentAndChild(0)
    lit.illuminate(0, 0, 20 * SECOND, power_mw=3)
    gain = counts(lit, 20).mean(axis=(0, 1)) / counts(dark, 20).mean(axis=(0, 1))
    assert gain[0] > 1.5 and gain[1] > 1.05 and gain[2] == 1


@pytest.mark.parametrize(
    ("site", "responsive", "silenced"),
    [
        ("L3", True, [True, False]),
        ("right", True, [False, True]),
        ("both", True, [True, True]),
        ("both", False, [False, False]),
    ],
)
def test_light_silences_one_side_or_both(site, responsive, silenced):
    model = Hemispheres(0, responsive=responsive)
    model.illuminate(model.sites.index(site), 0, 60 * SECOND, power_mw=3)
    assert (counts(model, 3).reshape(30, 2, -1).mean(axis=(0, 2)) < 0.2).tolist() == silenced
    model.cancel()
    assert counts(model, 3).mean(axis=(0, 1)).min() > 0.5


def test_coupling_lowers_the_modularity_of_the_sides():
    graphs = [correlation_graph(counts(Hemispheres(0, coupling=c), 100)) for c in (0, 0.3, 1)]
    apart, coupled, joined = (modularity(graph, Hemispheres.side_of_channel) for graph in graphs)
    assert apart > 0.3 > coupled > 0.03 > joined
