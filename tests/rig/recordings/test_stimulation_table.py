"""Columns that change what a row of a stimulation table means."""

import pytest

from tests.rig.recordings.samples import noticed, read, refusal, trials, write


@pytest.fixture
def stimulated(tmp_path):
    spikes = "time_s,channel\n" + "".join(f"{n / 2},{n % 2 + 1}\n" for n in range(200))

    def given(table, how=read, **options):
        stim = write(tmp_path / "stim.csv", table)
        return how(write(tmp_path / "spikes.csv", spikes), stim=stim, **options)

    return given


@pytest.mark.parametrize(
    "table",
    [
        "onset_s,site,sham\n10,1,NaN\n20,NA,1.0\n",
        "onset_s,site,trial_type\n10,1,stim\n20,1,Sham trial\n",
        "onset_s,site,Amplitude (µA)\n10,1,15\n20,1,0\n",
        "onset_s,electrical_stimulation_site,condition\n10,1,pulse\n20,n/a,catch\n",
    ],
)
def test_a_sham_is_never_a_stimulus(stimulated, table):
    first, second = stimulated(table).stimulations
    assert (first.site, first.sham, second.sham) == ("1", False, True)


def test_trials_that_differ_are_not_pooled_in_silence(stimulated):
    assert noticed(stimulated("onset_s,site,amplitude_ua\n10,1,5\n20,1,15\n"), "are pooled")
    assert not noticed(stimulated("onset_s,site,amplitude_ua\n10,1,5\n20,2,15\n"), "are pooled")
    assert noticed(stimulated("onset_s,site,type\n10,1,a\n20,1,b\n"), "the same stimulus")


@pytest.mark.parametrize(("active", "idle"), [("1", "0"), ("LOW", "HIGH")])
def test_a_log_of_edges_gives_its_pulses(stimulated, active, idle):
    rows = "".join(f"{t},{active}\n{t + 0.25},{idle}\n" for t in (10, 20, 30))
    found = stimulated("time_s,state\n" + rows, stim_site="2")
    assert trials(found) == [(t, t + 0.25, "2") for t in (10, 20, 30)]


def test_levels_that_are_not_of_one_line(stimulated):
    labelled = stimulated("time_s,state\n10,1\n20,1\n30,0\n40,0\n")
    assert len(labelled.stimulations) == 4 and noticed(labelled, "whatever its state")
    two = "time_s,site,state\n10,1,1\n11,1,0\n20,2,1\n21,2,0\n"
    assert "several lines" in stimulated(two, refusal)
