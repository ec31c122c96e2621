"""A session as an NWB file: see docs/how-to/export-to-nwb.md."""

from rig.export.details import Details, read_details
from rig.export.nwb import export_nwb

__all__ = ["Details", "export_nwb", "read_details"]
