"""A judge of what reaches the tissue, by arithmetic of its own."""

import math
from collections import Counter

from rig.safety.limits import Limits

WINDOW_MS, AREA_UM2, CORE_UM = 1000, 2000, 200
#: Each limit as it binds, and as it never does.
TIGHT_AND_WIDE = {
    "current.max_current_ua": (16.6, 1e4),
    "current.max_charge_per_phase_nc": (3.2, 1e4),
    "current.max_charge_density_uc_cm2": (160, 1e6),
    "current.max_charge_imbalance": (0.01, 1),
    "current.max_frequency_hz": (210, 1e4),
    "current.max_train_ms": (130, 500),
    "current.min_gap_s": (0.1, 0),
    "current.max_duty_cycle": (0.3, 1),
    "current.max_electrode_dose_uc": (0.5, 1e4),
    "current.max_session_dose_uc": (0.8, 1e4),
    "light.max_power_mw": (2.2, 1e4),
    "light.max_irradiance_mw_mm2": (75, 1e6),
    "light.max_duration_ms": (130, 500),
    "light.min_gap_s": (0.1, 0),
    "light.max_duty_cycle": (0.25, 1),
    "light.max_site_dose_mj": (0.7, 1e4),
    "light.max_session_dose_mj": (1.1, 1e4),
}


class Tissue:
    """One limit is `binding`, or "all" are: among tight limits, a broken one can hide."""

    def __init__(self, binding):
        self._allowed = {
            key: tight if binding in (key, "all") else wide
            for key, (tight, wide) in TIGHT_AND_WIDE.items()
        }
        sections = {
            "current": {"electrode_area_um2": AREA_UM2},
            "light": {"fiber_core_um": CORE_UM},
        }
        for key, value in self._allowed.items():
            section, name = key.split(".")
            sections[section][name] = value
        self.limits = Limits.model_validate(
            {"barred": ["3"], "duty_window_s": WINDOW_MS / 1000, **sections}
        )
        self.ids = set()
        self._dose, self._spans = Counter(), {"current": [], "light": []}

    def receive(self, id, site, stimulus, onset_ms):
        assert id not in self.ids and site in ("1", "2")
        self.ids.add(id)
        assert all(onset_ms >= spans[-1][1] - 1e-3 for spans in self._spans.values() if spans)
        section = "light" if stimulus.kind == "light" else "current"
        measure = self._light if section == "light" else self._current
        measured = measure(site, stimulus) | self._timing(section, onset_ms, stimulus.duration_ms)
        for name, value in measured.items():
            limit = self._allowed[f"{section}.{name}"]
            is_within = value >= limit - 1e-6 if "min_" in name else 0 <= value <= limit + 1e-6
            assert is_within, f"{section}.{name} is {limit}, and the tissue got {value}"

    def _timing(self, section, onset_ms, length_ms):
        spans, offset_ms = self._spans[section], onset_ms + length_ms
        gap_ms = onset_ms - spans[-1][1] if spans else math.inf
        spans.append((onset_ms, offset_ms))
        on_ms = sum(max(stop - max(start, offset_ms - WINDOW_MS), 0) for start, stop in spans)
        return {"min_gap_s": gap_ms / 1000, "max_duty_cycle": on_ms / WINDOW_MS}

    def _current(self, site, train):
        first_ua, first_us = train.amplitude_ua, train.phase_width_us
        second_ua = train.second_amplitude_ua or first_ua
        second_us = train.second_phase_width_us or first_us
        assert min(first_ua, first_us, second_ua, second_us, train.frequency_hz) > 0
        less_nc, more_nc = sorted([first_ua * first_us / 1e3, second_ua * second_us / 1e3])
        pulses = math.ceil(train.duration_ms * train.frequency_hz / 1e3 - 1e-9)
        self._dose.update(dict.fromkeys([("µC", site), "µC"], pulses * more_nc / 1e3))
        return {
            "max_current_ua": max(first_ua, second_ua),
            "max_charge_per_phase_nc": more_nc,
            "max_charge_density_uc_cm2": more_nc * 1e-3 / (AREA_UM2 * 1e-8),
            "max_charge_imbalance": 1 - less_nc / more_nc,
            "max_frequency_hz": train.frequency_hz,
            "max_train_ms": train.duration_ms,
            "max_electrode_dose_uc": self._dose["µC", site],
            "max_session_dose_uc": self._dose["µC"],
        }

    def _light(self, site, pulse):
        energy_mj = pulse.power_mw * pulse.duration_ms / 1e3
        self._dose.update(dict.fromkeys([("mJ", site), "mJ"], energy_mj))
        return {
            "max_power_mw": pulse.power_mw,
            "max_irradiance_mw_mm2": pulse.power_mw / (math.pi * (CORE_UM / 2e3) ** 2),
            "max_duration_ms": pulse.duration_ms,
            "max_site_dose_mj": self._dose["mJ", site],
            "max_session_dose_mj": self._dose["mJ"],
        }
