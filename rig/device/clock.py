"""A vendor's narrow sample counter as 64-bit ticks."""


class CounterUnwrapper:
    """Takes each reading as the nearest tick to the last, so slight disorder is no wrap."""

    def __init__(self, bits: int = 32) -> None:
        self._modulus = 1 << bits
        self._last: int | None = None

    def __call__(self, reading: int) -> int:
        if self._last is None:
            self._last = reading % self._modulus
        half = self._modulus // 2
        self._last += (reading - self._last + half) % self._modulus - half
        return self._last
