"""A vendor's sample counter: as 64-bit ticks, and against the computer's clock."""

from collections import deque
from statistics import median

_MAX_DRIFT = 1e-3
_DRIFT_SECONDS = 120
_LEAST_DRIFT_SECONDS = 10
_OFFSET_SECONDS = 5


class CounterUnwrapper:
    """Takes each reading as the nearest tick to the last, so slight disorder is no wrap."""

    def __init__(self, bits: int = 32) -> None:
        self._modulus = 1 << bits
        self._last: int | None = None

    def __call__(self, reading: int) -> int:
        if self._last is None:
            self._last = reading
        half = self._modulus // 2
        self._last += (reading - self._last + half) % self._modulus - half
        return self._last


class ClockModel:
    """The offset and drift of a device's clock, from the times at which its samples arrive.

    Delay only ever adds, so the promptest arrival of each second is what is fitted. The part of
    the delay that never varies cannot be seen from here: the device is ahead by that much.
    """

    def __init__(self, ticks_per_second: float, tick: int, host_s: float) -> None:
        self.ticks_per_second = ticks_per_second
        #: How far the promptest arrivals typically lie from the fit.
        self.scatter_s = 0.0
        self._promptest: deque[tuple[float, float]] = deque(maxlen=_DRIFT_SECONDS)
        # One value, so that another thread never sees half of an update.
        self._offset_and_drift = 0.0, 0.0
        self.observe(tick, host_s)

    @property
    def drift(self) -> float:
        """Seconds that the device gains in a second."""
        return self._offset_and_drift[1]

    def observe(self, tick: int, host_s: float) -> None:
        """The device had reached `tick` by the computer's `host_s`."""
        lead_s, points = tick / self.ticks_per_second - host_s, self._promptest
        if points and int(points[-1][0]) == int(host_s):
            if lead_s <= points[-1][1]:
                return
            points.pop()
        points.append((host_s, lead_s))
        drift = self._fit_drift()
        offsets = [lead - drift * at for at, lead in list(points)[-_OFFSET_SECONDS:]]
        self._offset_and_drift = max(offsets), drift
        self.scatter_s = max(offsets) - median(offsets[:-1] or offsets)

    def tick_at(self, host_s: float) -> int:
        offset_s, drift = self._offset_and_drift
        return round((host_s * (1 + drift) + offset_s) * self.ticks_per_second)

    def host_s_at(self, tick: int) -> float:
        offset_s, drift = self._offset_and_drift
        return (tick / self.ticks_per_second - offset_s) / (1 + drift)

    def _fit_drift(self) -> float:
        points = list(self._promptest)[:-1]  # the present second has not shown its best yet
        if len(points) < _LEAST_DRIFT_SECONDS:
            return 0.0
        pairs = zip(points, points[len(points) // 2 :], strict=False)
        slope = median((late[1] - early[1]) / (late[0] - early[0]) for early, late in pairs)
        return min(max(slope, -_MAX_DRIFT), _MAX_DRIFT)
