"""Which record belongs to a rig's array, and what it has to say before a session."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from rig import wire
from rig.config.rig_file import RigSettings
from rig.errors import RigError
from rig.recordings import read_positions
from rig.recordings.names import listing
from rig.store.array_record import ArrayRecord, Identity, Standing, all_records, find_unnamed

_UNNAMED = (
    "the rig file names no array, so dose and barred electrodes are kept under the device's "
    "name: set array.name, or every array on such a device shares one record"
)


@dataclass(frozen=True)
class Briefing:
    #: None where no record is kept, or none was found.
    identity: Identity | None = None
    standing: Standing = field(default_factory=Standing)
    notices: list[str] = field(default_factory=list)


def open_record(
    rig: RigSettings, device: wire.Description, session: str
) -> tuple[ArrayRecord, Briefing]:
    name, folder = rig.array.name, rig.array.records
    identity = Identity(name or device.name, name is not None, device.simulated)
    ArrayRecord.create(identity, identity.path(folder))
    record = ArrayRecord(identity.path(folder))
    try:
        record.try_writing()
        notices = [] if name else [_UNNAMED]
        if name and not record.visits():
            _check_bars(record, device)
            notices = [_is_new(identity, folder), *_left_behind(device, folder)]
        return record, Briefing(record.identity, record.standing(session), notices)
    except RigError:
        record.close()
        raise


def recorded_at(rig: RigSettings, simulated: bool = False) -> Path | None:
    """The array's record, if it has one, found without connecting to the device."""
    if rig.array.name:
        path = Identity(rig.array.name, True, simulated).path(rig.array.records)
        return path if path.exists() else None
    return find_unnamed(rig.device.address, rig.array.records, simulated) if rig.device else None


def listed_sites(rig: RigSettings | None) -> set[str]:
    """The sites that a rig file's layout or stimulator allows for. Empty if only a device knows."""
    if rig is None:
        return set()
    listed = rig.acquisition.channels if rig.acquisition else None
    channels = list(read_positions(Path(rig.layout))) if rig.layout else listed or []
    if channels and rig.stimulator:
        channels = [*channels, *rig.stimulator.capabilities(channels).sites]
    return set(channels)


def look_up(rig: RigSettings) -> Briefing:
    """For `check`, which changes nothing. A rehearsal's record stands in for want of a real one."""
    if rig.device is None:
        return Briefing()
    path, name = recorded_at(rig), rig.array.name
    if name and path is None:
        identity = Identity(name, True, False)
        return Briefing(identity, notices=[_is_new(identity, rig.array.records)])
    notices = [] if name else [_UNNAMED]
    if (path := path or recorded_at(rig, simulated=True)) is None:
        return Briefing(notices=notices)
    with ArrayRecord(path) as record:
        return Briefing(record.identity, record.standing(), notices)


def _check_bars(record: ArrayRecord, device: wire.Description) -> None:
    """Those entered before any device was seen: a mistyped id leaves its electrode unbarred."""
    known = {*device.channels, *(device.stimulator.sites if device.stimulator else ())}
    for site in record.standing().barred:
        if site not in known:
            raise RigError(
                f"the record of {record.identity} bars {site!r}, which is no site of "
                f"{device.name}: put it right with `fcf-rig array --unbar` and `--bar`"
            )


def _is_new(identity: Identity, folder: Path | None) -> str:
    others = []
    for path in all_records(folder, identity.simulated):
        with suppress(RigError), ArrayRecord(path) as record:
            if record.identity.is_named and path != identity.path(folder):
                others.append(record.identity.name)
    known = f"; if the name is mistyped, there are records of {listing(others)}" if others else ""
    return f"{identity} has had no session yet, so its dose starts from zero{known}"


def _left_behind(device: wire.Description, folder: Path | None) -> list[str]:
    """Naming an array must not quietly drop what it received before it had a name."""
    unnamed = Identity(device.name, False, device.simulated)
    with suppress(RigError), ArrayRecord(unnamed.path(folder)) as record:
        standing = record.standing()
        if standing.doses or standing.barred:
            return [
                f"{unnamed} has barred electrodes or a dose from the last 24 hours, which do not "
                "count here: if that is this array, see `fcf-rig array` before you arm"
            ]
    return []
