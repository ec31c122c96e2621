import json
from dataclasses import replace

import numpy as np
import pytest

from protocols.modules.settings import ModuleSettings
from protocols.settings import ProtocolSettings
from rig.analysis.study import Evidence
from rig.analysis.summary import strict_json, summary
from rig.errors import RigError
from rig.methods.modules.analysis import examine_modules, find_modules
from rig.methods.modules.label_tables import partition_labels, read_partition, read_task_trials
from rig.methods.modules.report import modules
from rig.outputs import analyze
from rig.recordings import Recording, Stimulation
from sim_hardware.networks.hemispheres import Hemispheres
from sim_hardware.tissue import build_tissue
from testkit.experiments import record
from testkit.task import run_task
from tests.estimators.synthetic_spikes import slow_noise, spikes_from_counts
from tests.rig.report.experiments import as_session
from tests.rig.support import fcf_rig

CHANNELS = tuple(f"c{index}" for index in range(19))
MODULE = np.arange(18) // 6


def analysed(recording, estimator="correlation", **section):
    settings = ProtocolSettings(
        estimator={"name": estimator, "compare": [], "surrogates": 0},
        effects={"bin_ms": 20, "swaps": 99},
        modules=section,
    )
    return analyze(recording, settings, "test")


def three_modules(after_trains=MODULE, between_trains=MODULE):
    """c0 drives its own module, c6 another's, and c12 nothing. c18 is dead."""
    rng = np.random.default_rng(0)
    shared = slow_noise(rng, (8500, 3), 0.8)
    rate = np.exp(0.6 * np.vstack([shared[:3000, MODULE], shared[3000:, between_trains]]))
    trains = []
    for trial in range(90):
        first = 3040 + 60 * trial
        trains.append(Stimulation(20 * first - 100, 20 * first, CHANNELS[6 * (trial % 3)]))
        rate[first : first + 25] = np.exp(0.6 * shared[first : first + 25, after_trains])
        rate[first : first + 12][:, [0, 2, -1][trial % 3] == MODULE] += 3
    spikes = spikes_from_counts(np.pad(rng.poisson(rate), ((0, 0), (0, 1))), 20)
    return Recording(CHANNELS, spikes, None, tuple(trains), (0, 60_000))


@pytest.fixture(scope="module")
def results():
    return analysed(three_modules())


def test_the_summary_lists_the_modules_their_survival_and_their_hold_on_effects(results):
    found = summary(results)
    assert found["communities"] == [list(CHANNELS[first : first + 6]) for first in (0, 6, 12)]
    assert 0.4 < found["modularity"] < 2 / 3
    assert found["modules"]["survival"]["surviving"] == [0, 1, 2]
    shares = {site["channel"]: site["share_in_module"] for site in found["modules"]["sites"]}
    assert shares["c0"] > 0.85 and shares["c6"] < 0.15
    assert "3 of 3 survive stimulation" in modules(results).blocks[0]


def test_no_share_is_given_of_an_effect_that_may_be_chance(results):
    sites = [replace(each, overall=replace(each.overall, p_value=0.06)) for each in results.sites]
    found = find_modules(replace(results, sites=sites)).sites
    assert len(found) == 3 and all(np.isnan(site.share_in_module) for site in found)


def test_modules_that_regroup_under_stimulation_do_not_survive():
    # The evoked responses still follow the resting modules, and must not pass for survival.
    survival = analysed(three_modules(np.arange(18) % 3)).studies["modules"].survival
    assert survival.verdict() == "0 of 3 survive stimulation" and survival.match.p_value > 0.5


def test_stimulation_is_not_blamed_for_modules_that_were_gone_before_it():
    survival = analysed(three_modules(*[np.arange(18) % 3] * 2)).studies["modules"].survival
    assert set(survival.answers().values()) == {"unclear"}
    assert "3 cannot be found just before" in survival.verdict()


def test_the_graph_is_computed_if_it_was_not_compared(results):
    other = analysed(replace(results.recording, stimulations=()), estimator="granger")
    assert list(other.predictions.predictors) == ["granger"]
    assert summary(other)["communities"] == summary(results)["communities"]


def test_without_predictions_there_are_no_communities(results):
    study = examine_modules(replace(results, predictions=None), Evidence(lambda: None))
    assert study.summary() == {"communities": [], "modularity": None}


def test_a_partition_is_read_as_a_spreadsheet_saves_it(tmp_path):
    table = 'Shank;Note;Electrode\r\nrear;;007\r\n;;\r\n"fro;nt";x; 7\r\nrear;;8\r\n'
    (tmp_path / "shanks.csv").write_bytes(table.encode("utf-8-sig"))
    assert read_partition(tmp_path / "shanks.csv") == {"rear": ["007", "8"], "fro;nt": ["7"]}


def test_both_tables_are_read_as_any_other_is(tmp_path):
    (path := tmp_path / "a.txt").write_text("Rat 3\n\nElectrode Group\nc1 left\n7.0 right\n")
    assert partition_labels(read_partition(path), ["007", "C1", "x"], "").tolist() == [1, 0, -1]
    path.write_text("Task\nTime;Choice;Perturbation\nms;;\n1500,5;l;0,0\n2500;r;1,0\n")
    trials = read_task_trials(path)
    assert (trials.time_s.tolist(), trials.perturbation.tolist()) == ([1.5005, 2.5], ["", "1,0"])


@pytest.mark.parametrize(
    ("key", "table", "words"),
    [
        ("partition_file", "channel,colour\nc0,a\n", "needs the columns channel and group"),
        ("partition_file", "channel,shank\nc0,a\nc0,b\n", "line 3: channel 'c0' is listed twice"),
        ("partition_file", "channel,shank\n0,a\n1,b\n", "fewer than two groups"),
        ("partition_file", "channel,side\nc0,left\nc1,LEFT\n", "one group in two ways"),
        ("trials_file", "when,choice\n1,a\n2,b\n", "needs the columns time_s and choice"),
        ("trials_file", "time_s,choice\n1,a\n2,b\n3,c\n", "two different choices"),
        ("trials_file", "time_s,choice\n1e30,a\n-5,b\n", "too few control trials"),
    ],
)
def test_a_bad_table_stops_an_analysis_but_not_a_session(results, tmp_path, key, table, words):
    (path := tmp_path / "table.csv").write_text(table)
    settings = results.settings.model_copy(update={"modules": ModuleSettings(**{key: str(path)})})
    recording = replace(results.recording, stimulations=())
    results = replace(results, settings=settings, recording=recording)
    with pytest.raises(RigError, match=words):
        examine_modules(results, Evidence(lambda: recording))
    study = examine_modules(as_session(results), evidence := Evidence(lambda: recording))
    assert study.count == 3 and words in evidence.notices[-1]
    assert tmp_path.name not in evidence.notices[-1]


def test_a_silenced_hemisphere_recovers_from_the_other(tmp_path):
    model = Hemispheres(0)
    run = run_task(model, rest_s=100, trials_each=60)
    rows = zip(run.time_s, run.choice, run.perturbation, strict=True)
    lines = ["time_s,choice,perturbation", *(",".join(map(str, row)) for row in rows)]
    (tmp_path / "trials.csv").write_text("\n".join(lines))
    results = analysed(
        Recording(model.channels, run.spikes, model.positions_um, (), run.rest_ticks),
        partition={"L": list(model.channels[:16]), "R": list(model.channels[16:])},
        trials_file=str(tmp_path / "trials.csv"),
    )
    found = strict_json(results.studies["modules"].summary())["modules"]
    assert found["partition"]["p_value"] == 0.001
    ends = {
        (row["perturbation"], row["group"]): row["interval"] for row in found["task"]["recovery"]
    }
    assert ends["left", "L"][0] > 0.2 > ends["both", "L"][0]
    assert len(modules(results).blocks[-1].rows) == 4


def test_the_communities_of_the_simulated_array_are_its_clusters():
    tissue = build_tissue("utah", 1)
    study = analysed(Recording(tissue.channels, record(tissue, 120))).studies["modules"]
    labels, clusters = study.rest.labels, tissue.cluster_of_channel
    assert np.array_equal(labels[:, None] == labels, clusters[:, None] == clusters)


def test_the_communities_of_a_plate_are_its_wells(shared_data, tmp_path):
    quick = "--estimator", "correlation", "--set", "estimator.compare=[]"
    fcf_rig("analyze", shared_data / "cortex-plate/spikes.csv", *quick, "--out", tmp_path / "out")
    communities = json.loads((tmp_path / "out/summary.json").read_text())["communities"]
    wells = sorted("".join({channel[:2] for channel in each}) for each in communities)
    assert wells == ["A1", "B1", "C1", "D1", "E1", "F1"]
