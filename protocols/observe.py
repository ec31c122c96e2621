"""Watch a stream without stimulating. Replay runs this, and so can a live rig."""

from estimators.registry import Options
from protocols.base import Protocol, Steps
from protocols.requests import Phase
from protocols.settings import ProtocolSettings
from protocols.strict import Positive, Strict


class RecordingSettings(Strict):
    """What is known of a recording before it is streamed, in its own ticks."""

    stop_tick: int
    rest_start_tick: int
    rest_stop_tick: int
    pulse_ms: Positive | None = None


class ObserveSettings(ProtocolSettings):
    #: Set by replay. Without it the stream is watched for `rest.duration_s`.
    recording: RecordingSettings | None = None

    def estimator_options(self, pulse_ms: float | None = None) -> Options:
        return super().estimator_options(self.recording.pulse_ms if self.recording else pulse_ms)


class Observe(Protocol[ObserveSettings]):
    settings_type = ObserveSettings

    def run(self) -> Steps[None]:
        recording = self.settings.recording
        start_tick = recording.rest_start_tick if recording else self.now_tick
        stop_tick = start_tick + self.preparation.ticks(self.settings.rest.duration_s)
        if recording:
            stop_tick = recording.rest_stop_tick
        if self.settings.estimator.ranks_at_rest:
            yield from self.watch(start_tick, stop_tick, make_up_gaps=not recording)
            stop_tick = min(stop_tick, self.now_tick) if recording else self.now_tick
            yield from self.predict((start_tick, stop_tick))
        last_tick = recording.stop_tick if recording else stop_tick
        if self.now_tick < last_tick:
            yield from self.ask(Phase(name="observe", until_tick=last_tick))
            yield from self.wait(last_tick)
