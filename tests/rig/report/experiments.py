"""Small experiments with known answers, and a way to read the reports that they give."""

from dataclasses import replace
from html.parser import HTMLParser

import numpy as np

from protocols.settings import ProtocolSettings
from protocols.stimuli import BiphasicTrain
from rig.analysis.results import SessionFacts
from rig.outputs import analyze
from rig.recordings import Recording, Stimulation
from rig.safety.limits import Limits
from rig.store import Header, LogEntry, TrialRecord
from rig.wire import Description
from rig.wire.capabilities import Capabilities
from tests.estimators.synthetic_spikes import slow_noise, spikes_from_counts

BIN_MS, REST_MS, PERIOD_MS, TRAIN_MS = 20, 60_000, 1000, 120
#: These share the resting activity of channel 0, and answer its stimulation.
FOLLOWERS = [1, 2, 5, 7]


def grid(n=12, columns=4, pitch_um=400.0):
    return pitch_um * np.column_stack([np.arange(n) % columns, np.arange(n) // columns])


def train(site, amplitude_ua=15.0, **fields):
    stimulus = BiphasicTrain(amplitude_ua=amplitude_ua).model_dump()
    return {"site": site, "stimulus": stimulus, "role": "top", **fields}


def sham(**fields):
    return {"site": None, "sham": True, **fields}


def driven_by_site_0(trial):
    return 3.0 if trial.site == "0" else 0.0


def recording(trials=(), repeats=20, gain=driven_by_site_0, n=12, positions_um=None, seed=0):
    """Rest, then `repeats` rounds of the trials. Each adds `gain` spikes a bin to the followers."""
    rng = np.random.default_rng(seed)
    onsets = REST_MS + PERIOD_MS * np.arange(1, len(trials) * repeats + 2)
    stimulations = tuple(
        Stimulation(onset, onset + TRAIN_MS, **fields)
        for onset, fields in zip(onsets.tolist(), list(trials) * repeats, strict=False)
    )
    noise = slow_noise(rng, (onsets[-1] // BIN_MS, n), 0.9)
    noise[:, FOLLOWERS] = noise[:, [0]]
    rate = np.exp(0.6 * noise)
    for trial in stimulations:
        first = trial.offset_tick // BIN_MS
        rate[first : first + 12, FOLLOWERS] += gain(trial)
    spikes = spikes_from_counts(rng.poisson(rate), BIN_MS)
    return Recording(tuple(map(str, range(n))), spikes, positions_um, stimulations, (0, REST_MS))


def settings(estimator="correlation", swaps=199, note=""):
    return ProtocolSettings(
        note=note,
        estimator={"name": estimator, "compare": ["projection", "distance"], "surrogates": 19},
        effects={"bin_ms": BIN_MS, "swaps": swaps},
    )


def analysed(recording, **choices):
    return analyze(recording, settings(**choices), "day-1/spikes.csv")


def as_session(results, simulated=False, protocol=None, log=(), **facts):
    """The results as if a session had stored its predictions and then run these trials."""
    channels = list(results.channels)
    header = Header(
        session="session-id",
        started="2025-03-04T10:20:30+00:00",
        versions={"fcf-rig": "1.2.3"},
        protocol=results.settings.model_dump() | (protocol or {}),
        rig={"limits": Limits().model_dump()},
        device=Description.model_construct(
            name="bench",
            channels=channels,
            ticks_per_second=1000.0,
            simulated=simulated,
            stimulator=Capabilities.model_construct(kinds=["biphasic"], sites=channels),
        ),
    )
    trials, ledger = [], header.ledger()
    for number, each in enumerate(results.recording.stimulations):
        ticks = dict.fromkeys(("earliest_tick", "latest_tick", "onset_tick"), each.onset_tick)
        trial = TrialRecord(
            id=number,
            step=number,
            site=each.site,
            role=each.role or "sham",
            stimulus=each.stimulus,
            status="sham" if each.sham else "delivered",
            offset_tick=each.offset_tick,
            **ticks,
        )
        trial.book(ledger)
        trials.append(trial)
    entries = [LogEntry(n, 0, "10:20:31", "warning", text) for n, text in enumerate(log)]
    facts = {"status": "complete", "reason": "", "stream": None, "conclusion": None} | facts
    session = SessionFacts(header, trials, entries, ledger.dose(), **facts)
    return replace(results, session=session, predicted_first=True)


class ReadPage(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.headings, self.text, self._tag = [], [], "", None
        self.feed((folder / "report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        self._tag = tag

    def handle_endtag(self, tag):
        self._tag = None

    def handle_data(self, data):
        if self._tag == "h2":
            self.headings.append(data)
        if self._tag != "style":
            self.text += data.replace("\u00a0", " ")
