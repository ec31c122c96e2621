"""Families of tissue in which every electrode differs. A seed draws one preparation."""

from sim_hardware.families.catalog import FAMILIES, build_family
from sim_hardware.families.sheet import Sheet

__all__ = ["FAMILIES", "Sheet", "build_family"]
