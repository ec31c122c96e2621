"""A simulated preparation: its rest, and a long sweep that says which sites are good.

Sweeps are cached on disk.
"""

import tempfile
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from benchmarks.search.scripted import SCRIPTS, Scripted
from rig.device import DIRTY, Faults
from sim_hardware.dirt import Dirt, usual_hz
from sim_hardware.families import FAMILIES, build_family
from sim_hardware.sweep import Sweep, TrialShape, lasting_dirt, sweep
from sim_hardware.tissue import TISSUES, build_tissue

CACHE = Path(tempfile.gettempdir()) / "fcf-rig-sweeps"
SECOND, REST_S = 30_000, 600
#: `dirty` is these in turn, on the dirty rig. `utah` is the paper's network.
_DIRTIED = ("shared-drive", "hubs", "axons")
ALL = (*FAMILIES, "dirty", "utah", *SCRIPTS)


@dataclass(frozen=True)
class Preparation:
    family: str
    seed: int
    day: int = 0
    responsive: bool = True

    @property
    def model(self) -> str:
        return _DIRTIED[self.seed % len(_DIRTIED)] if self.family == "dirty" else self.family

    @property
    def faults(self) -> Faults:
        """With an odd seed the channels fail during the search, and the stimulator runs late."""
        if self.family != "dirty":
            return Faults()
        return DIRTY.model_copy(
            update={"failure_s": 660.0, "late_ms": 10.0} if self.seed % 2 else {}
        )

    @property
    def shape(self) -> TrialShape:
        return TrialShape(gap_ticks=120 + round(30 * self.faults.artefact_ms))

    def tissue(self, run_seed: int):
        options = {"run_seed": run_seed, "responsive": self.responsive}
        if self.model in TISSUES:
            return build_tissue(self.model, self.seed, **options)
        build = Scripted if self.model in SCRIPTS else build_family
        return build(self.model, self.seed, day=self.day, **options)

    def dirt(self) -> Dirt | None:
        if self.family != "dirty":
            return None
        return Dirt(self.faults, usual_hz(self.tissue(run_seed=0)), SECOND, self.seed)

    @cached_property
    def worth(self) -> np.ndarray:
        """`[site, channel]`: the mean over the others, of the channels that fire and never fail."""
        n = len(self.tissue(run_seed=0).channels)
        sound = np.ones(n, bool)
        if dirt := self.dirt():
            _, channels = dirt.spoil(*self.tissue(run_seed=0).advance(200 * SECOND), 200 * SECOND)
            sound = np.bincount(channels, minlength=n) >= 10
            for fault in ("dying", "noisy", "changing", "mains"):
                sound[dirt.channels_by_fault[fault]] = False
        others = sound & ~np.eye(n, dtype=bool)
        return others / others.sum(axis=1, keepdims=True)

    @cached_property
    def sweep(self) -> Sweep:
        # Named by how the tissue behaves, so that a changed model is never served old trials.
        probe = self.tissue(run_seed=2)
        self.shape.deliver(probe, 0, 0)
        fingerprint = zlib.crc32(probe.advance(SECOND)[0].tobytes())
        path = CACHE / f"{self.family}-{self.seed}-{fingerprint:08x}.npz"
        if not path.exists():
            dirt = lasting_dirt(self.faults, self.model, self.seed)
            found = sweep(self.tissue(run_seed=2), self.shape, self.worth, dirt)
            CACHE.mkdir(exist_ok=True)
            partial = path.with_suffix(".partial.npz")
            np.savez_compressed(partial, **vars(found))
            partial.replace(path)
        with np.load(path) as stored:
            return Sweep(**stored)

    @cached_property
    def effects(self) -> np.ndarray:
        """Each site's mean KS over the other channels."""
        return (self.sweep.ks(self.shape.bins) * self.worth).sum(axis=1)
