"""Write a session as NWB, in the layout that `rig.recordings.formats.nwb_session` reads back."""

import json
import uuid
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

import rig
from estimators import intervals
from estimators.spikes import Spikes
from rig.analysis.results import Results, SessionFacts
from rig.analysis.sessions import session_recording
from rig.errors import RigError, import_extra
from rig.export import activity, tables
from rig.export.details import Details
from rig.outputs import session_results
from rig.recordings import Recording
from rig.recordings.formats import nwb_session
from rig.store import Header, SessionReader

UNKNOWN = "unknown"
#: NWB's way to say that an age is not known: a range with no upper end.
_ANY_AGE = "P0D/"


def export_nwb(folder: Path, path: Path, details: Details) -> None:
    """Write the file whole or not at all, and never over another."""
    pynwb = import_extra("pynwb", "nwb")
    if path.suffix.lower() != ".nwb":
        raise RigError(f"{path} must end in .nwb, or it will not be recognised")
    taken = RigError(f"{path} exists and is never overwritten: choose another name")
    if path.exists():
        raise taken
    with SessionReader(folder) as session:
        recording = session_recording(session)
    if not len(recording.spikes.observed):
        raise RigError(f"the session in {folder} recorded no frames: there is nothing to export")
    file, fills = _build(pynwb, recording, session_results(folder), details)
    draft = path.with_name(f".{uuid.uuid4().hex}.nwb")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
        with pynwb.NWBHDF5IO(draft, "w") as writer:
            writer.write(file)
            for fill in fills:
                fill()
        path.touch(exist_ok=False)  # claims the name, should it have been taken meanwhile
        draft.replace(path)
    except OSError as error:
        if isinstance(error, FileExistsError) and path.exists():
            raise taken from None
        raise RigError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _build(
    pynwb: Any, recording: Recording, results: Results, details: Details
) -> tuple[Any, list[activity.Fill]]:
    assert results.session is not None
    header, spikes = results.session.header, recording.spikes
    origin_tick = min(header.device.now_tick, spikes.start_tick)

    def to_seconds(ticks: Any) -> np.ndarray:
        return (np.asarray(ticks, dtype=np.int64) - origin_tick) / spikes.ticks_per_second

    file = _empty_file(pynwb, header, details)
    _add_electrodes(file, recording, header, details.location or UNKNOWN)
    fills = activity.add(pynwb, file, recording, to_seconds)

    whole = (spikes.start_tick, spikes.stop_tick)
    if recording.rest_ticks:
        file.add_epoch(*to_seconds(recording.rest_ticks).tolist(), tags=["rest"])
    if len(gaps := intervals.subtract(intervals.merge(whole), spikes.observed)):
        file.invalid_times = tables.invalid_times(gaps, to_seconds)
    if recording.stimulations:
        file.trials = tables.trials(recording.stimulations, to_seconds)

    module = file.create_processing_module(nwb_session.MODULE, "Causal flow and its test.")
    module.add(_provenance(results.session, origin_tick, spikes))
    for each in (*tables.screening(results, to_seconds), *tables.findings(results)):
        module.add(each)
    if unscored := [each for each in results.session.trials if not each.outcome().span]:
        module.add(tables.unscored_trials(unscored, to_seconds))
    return file, fills


def _empty_file(pynwb: Any, header: Header, details: Details) -> Any:
    subject = details.subject
    source = "a simulation" if header.device.simulated else header.device.name
    unknowns = [name for name in ("id", "species", "sex", "age") if not getattr(subject, name)]
    remarks = [
        subject.description,
        "Simulated: no animal or tissue was recorded." if header.device.simulated else None,
        f"Not given at export: {', '.join(unknowns)}." if unknowns else None,
    ]
    return pynwb.NWBFile(
        session_description=f"The fcf-rig protocol {header.protocol['protocol']}, on {source}.",
        identifier=str(uuid.uuid4()),
        session_id=header.session,
        session_start_time=datetime.fromisoformat(header.started).astimezone(),
        experiment_description=details.description,
        experimenter=details.experimenter or None,
        institution=details.institution,
        lab=details.lab,
        keywords=details.keywords or None,
        notes=header.protocol.get("note") or None,
        was_generated_by=[["fcf-rig", rig.__version__]],
        subject=pynwb.file.Subject(
            subject_id=subject.id or UNKNOWN,
            species=subject.species,
            sex=subject.sex or "U",
            age=subject.age or _ANY_AGE,
            strain=subject.strain,
            genotype=subject.genotype,
            description=" ".join(filter(None, remarks)) or None,
        ),
    )


def _add_electrodes(file: Any, recording: Recording, header: Header, location: str) -> None:
    device = file.create_device(name="rig", description=header.device.name)
    group = file.create_electrode_group("array", "Every recorded channel.", location, device)
    file.add_electrode_column("channel_name", "The rig's own id.")
    positions = recording.positions_um
    points = dict(zip(recording.channels, [] if positions is None else positions, strict=False))
    lfp_channels = recording.lfp[0].channels if recording.lfp else ()
    for name in dict.fromkeys([*recording.channels, *lfp_channels]):
        x_um, y_um = map(float, points.get(name, (np.nan, np.nan)))
        place = {"rel_x": x_um, "rel_y": y_um} if points else {}
        file.add_electrode(group=group, location=location, channel_name=name, **place)


def _provenance(session: SessionFacts, origin_tick: int, spikes: Spikes) -> Any:
    header = session.header
    facts = {
        "format": nwb_session.FORMAT,
        "origin_tick": origin_tick,
        "start_tick": spikes.start_tick,
        "stop_tick": spikes.stop_tick,
        "ticks_per_second": header.device.ticks_per_second,
        "spike_channels": spikes.n_channels,
        "bin_ticks": header.device.bin_ticks,
        "settings": header.protocol,
        "limits": header.limits.model_dump(mode="json"),
        "versions": header.versions,
        "status": session.status,
    }
    return tables.table(
        nwb_session.PROVENANCE,
        "What is needed to repeat the analysis. Tick = origin_tick + time × ticks_per_second.",
        {
            "key": ("The name of a fact.", list(facts)),
            "value": ("The fact, as JSON.", [json.dumps(value) for value in facts.values()]),
        },
    )
