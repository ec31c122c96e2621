"""The simulated preparations by name, and what the rig's process needs of each."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from sim_hardware.families import FAMILIES, build_family
from sim_hardware.networks.changing_hub import ChangingHub
from sim_hardware.networks.hemispheres import Hemispheres
from sim_hardware.networks.laminar import LaminarProbe
from sim_hardware.networks.lit import random_network, three_neurons
from sim_hardware.networks.parent_and_child import ParentAndChild
from sim_hardware.networks.six_neurons import SixNeurons
from sim_hardware.tissue import TISSUES, build_tissue


class Model(Protocol):
    """Its sites are its channels, unless it has `sites`. It takes the kinds of stimulus that it
    has a method for, and sends LFP if it `HasLfp`.
    """

    ticks_per_second: int
    step_ticks: int

    @property
    def channels(self) -> tuple[str, ...]: ...

    @property
    def positions_um(self) -> NDArray[np.float64] | None: ...

    @property
    def now_tick(self) -> int: ...

    def advance(self, until_tick: int) -> tuple[NDArray[np.int64], NDArray[np.int32]]: ...

    def cancel(self) -> None: ...


@runtime_checkable
class TakesCurrent(Protocol):
    def stimulate(
        self,
        site_index: int,
        onset_tick: int,
        duration_ticks: int,
        /,
        *,
        amplitude_ua: float,
        phase_width_us: float,
        frequency_hz: float,
    ) -> None: ...


@runtime_checkable
class TakesLight(Protocol):
    def illuminate(
        self, site_index: int, onset_tick: int, duration_ticks: int, /, *, power_mw: float
    ) -> None: ...


@runtime_checkable
class HasLfp(Protocol):
    lfp_channels: tuple[str, ...]
    lfp_ticks_per_sample: int

    def last_lfp(self) -> tuple[int, NDArray[np.float32]]:
        """The first tick and `microvolts[sample, channel]` of the last `advance`."""


#: Each is called with the seed, and with whether stimulation has any effect.
MODELS: dict[str, Callable[..., Model]] = {
    **{name: partial(build_tissue, name) for name in TISSUES},
    **{name: partial(build_family, name) for name in FAMILIES},
    "changing-hub": ChangingHub,
    "steady-hub": partial(ChangingHub, change_s=None),
    "opto-abc": three_neurons,
    **{f"opto-network-{regime}": partial(random_network, regime) for regime in (1, 2, 3)},
    "six-neurons": SixNeurons,
    "probe-bursts-lead": LaminarProbe,
    "probe-spikes-lead": partial(LaminarProbe, bursts_lead=False),
    "parent-and-child": ParentAndChild,
    "hemispheres": Hemispheres,
    **{f"hemispheres-{n / 10:g}": partial(Hemispheres, coupling=n / 10) for n in range(11)},
}


def build_model(name: str, seed: int, responsive: bool = True) -> Model:
    if name not in MODELS:
        raise ValueError(f"no simulated model is called {name!r}: choose from {', '.join(MODELS)}")
    return MODELS[name](seed, responsive=responsive)
