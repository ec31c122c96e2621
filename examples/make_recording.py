"""Write a small simulated recording into the current folder, as the three tables of `analyze`."""

import numpy as np
import pandas as pd

from sim_hardware.tissue import build_tissue

REST_S, PERIOD_S, TRAIN_S = 120, 3, 0.12
SITES, TRAINS_PER_SITE = ["12", "44", "81"], 12

tissue = build_tissue("utah", seed=1)
rate_hz, channels = tissue.ticks_per_second, np.array(tissue.channels)
sites = SITES * TRAINS_PER_SITE
onsets_s = REST_S + PERIOD_S * np.arange(len(sites))
for site, onset_s in zip(sites, onsets_s, strict=True):
    tissue.stimulate(
        tissue.channels.index(site),
        round(onset_s * rate_hz),
        round(TRAIN_S * rate_hz),
        amplitude_ua=15,
        phase_width_us=200,
        frequency_hz=200,
    )
ticks, channel_index = tissue.advance(round((onsets_s[-1] + PERIOD_S) * rate_hz))

x_um, y_um = tissue.positions_um.T
tables = {
    "spikes.csv": {"time_s": ticks / rate_hz, "channel": channels[channel_index]},
    "stim.csv": {"onset_s": onsets_s, "site": sites, "duration_s": TRAIN_S},
    "layout.csv": {"channel": channels, "x_um": x_um, "y_um": y_um},
}
for name, columns in tables.items():
    pd.DataFrame(columns).to_csv(name, index=False, mode="x")
    print(f"Wrote {name}")
