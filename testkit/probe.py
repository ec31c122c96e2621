"""The simulated laminar probe as a recording."""

import numpy as np

from estimators.spikes import Spikes
from rig.recordings import Recording, Stimulation
from rig.recordings.recording import Signal
from sim_hardware.networks.laminar import LaminarProbe

CLOCK_HZ = LaminarProbe.ticks_per_second


def probe_recording(seed, length_s, bursts_lead=True, onsets_s=(), responsive=True):
    """With 100 ms of light on channel 1 at each of `onsets_s`."""
    model = LaminarProbe(seed, bursts_lead=bursts_lead, responsive=responsive)
    onsets, length = [round(onset_s * CLOCK_HZ) for onset_s in onsets_s], CLOCK_HZ // 10
    for onset in onsets:
        model.illuminate(0, onset, length, power_mw=3)
    ticks, indices = model.advance(length_s * CLOCK_HZ)
    observed = np.array([[0, model.now_tick]])
    return Recording(
        model.channels,
        Spikes(ticks, indices, np.ones_like(indices), observed, 8, CLOCK_HZ),
        model.positions_um,
        tuple(Stimulation(onset, onset + length, "1") for onset in onsets),
        lfp=(Signal.of(model.channels, 1000.0, 0.0, model.last_lfp()[1], np.ones(8)),),
    )
