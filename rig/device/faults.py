"""The faults that a simulated rig can be given: a rig file's `[simulator.faults]`."""

from typing import Annotated, Literal

from pydantic import Field

from protocols.strict import Strict

PerMinute = Annotated[float, Field(ge=0, le=60)]
Count = Annotated[int, Field(ge=0, le=10_000)]
Seconds = Annotated[float, Field(ge=0, le=1e7)]
Milliseconds = Annotated[float, Field(ge=0, le=500)]


class Faults(Strict):
    """Faults of the simulated rig. `simulator.dirty` turns on those of a bad day."""

    #: Log-normal rates, with a tenth of the channels under 0.1 Hz and a tenth over 30 Hz.
    uneven_rates: bool = False
    #: Threshold crossings for up to a second, on most channels.
    knocks_per_minute: PerMinute = 0.0
    #: The same, on one bank of 32.
    bank_knocks_per_minute: PerMinute = 0.0
    #: The same, on one channel.
    wild_bins_per_minute: PerMinute = 0.0
    #: Frames keep coming for 1 to 10 s, with no spike in them.
    drop_outs_per_minute: PerMinute = 0.0
    #: How many fall silent at `failure_s`.
    dying_channels: Count = 0
    #: How many gain 60 to 150 Hz of noise then.
    noisy_channels: Count = 0
    #: How many fire ten times as fast from then on.
    changing_channels: Count = 0
    #: When those channels fail.
    failure_s: Seconds = 300.0
    #: From then on every channel fires at a third of its rate.
    state_change_s: Seconds | None = None
    #: Pairs of channels that each see most of the other's spikes.
    shorted_pairs: Count = 0
    #: How many have a crossing in three mains cycles out of ten.
    mains_channels: Count = 0
    #: The frequency of the mains.
    mains_hz: Literal[50, 60] = 60
    #: Crossings on every channel during a train and for this long after it, at `artefact_hz`.
    artefact_ms: Milliseconds = 0.0
    #: The rate of those crossings.
    artefact_hz: Annotated[float, Field(gt=0, le=2000)] = 500.0
    #: The stimulator starts this much later than it reports.
    late_ms: Milliseconds = 0.0

    @property
    def faulty_channels(self) -> int:
        failing = self.dying_channels + self.noisy_channels + self.changing_channels
        return failing + 2 * self.shorted_pairs + self.mains_channels


#: A bad day on a 96-channel array.
DIRTY = Faults(
    uneven_rates=True,
    knocks_per_minute=0.7,
    bank_knocks_per_minute=0.3,
    wild_bins_per_minute=0.3,
    drop_outs_per_minute=0.1,
    dying_channels=4,
    noisy_channels=3,
    changing_channels=1,
    shorted_pairs=2,
    mains_channels=2,
    artefact_ms=15,
)
