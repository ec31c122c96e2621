"""The dated record of each bench check, kept by the hardware that the rig file describes."""

import hashlib
import json
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import rig
from rig.bridges.bench.series import Series
from rig.bridges.bench.verdicts import Verdicts
from rig.config.rig_file import RigSettings
from rig.errors import RigError
from rig.home import home
from rig.recordings.names import listing

FORMAT = 1
#: What the bench itself suggests, and what changes no cable: the rig stays the same one.
_NOT_HARDWARE = {
    "latency_ms",
    "recovery_ms",
    "load_s",
    "sync_node",
    "blank_light",
    "threshold_sd",
    "lfp",
    "markers",
}


class _Check(NamedTuple):
    day: str
    faults: list[str]
    sites: list[str]
    #: All that it could have fired at. The first records did not hold them.
    stimulator_sites: list[str] | None


def save_record(settings: RigSettings, series: Series, verdicts: Verdicts) -> Path:
    assert series.device.stimulator
    now = datetime.now(UTC)
    record = {
        "format": FORMAT,
        "time": now.isoformat(timespec="seconds"),
        "version": rig.__version__,
        "device": series.device.name,
        "rig": settings.model_dump(mode="json", include={"name", "acquisition", "stimulator"}),
        "stimulus": series.stimulus.model_dump(mode="json"),
        "sites": list(dict.fromkeys(shot.site for shot in series.shots)),
        "stimulator_sites": series.device.stimulator.sites,
        "findings": [asdict(finding) for finding in verdicts.findings],
        "values": verdicts.values,
    }
    path = _folder(settings) / f"{now:%Y-%m-%d-%H%M%S-%f}.json"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(record, indent=1, ensure_ascii=False), encoding="utf-8")
    except OSError as error:
        raise RigError(f"cannot save the record in {path.parent}: {error.strerror}") from error
    return path


def bench_notice(settings: RigSettings) -> str | None:
    """What the operator should know, unless every site that is not barred has passed a bench
    check since the last one that found a fault.
    """
    if settings.stimulator is None:
        return None
    advice = "run `fcf-rig bench` on a test load"
    passed: list[_Check] = []
    for path in sorted(_folder(settings).glob("*.json"), reverse=True):
        try:
            check = _read(path)
        except (OSError, ValueError, KeyError, TypeError):
            if passed:
                break
            return f"this rig's bench record {path} cannot be read: {advice}"
        if check.faults:
            if passed:
                break
            which = f"{check.day} ({', '.join(check.faults)})"
            return f"this rig failed its bench check of {which}: mend it, and {advice}"
        passed.append(check)
    if not passed:
        return f"this rig has no bench record on this computer: {advice}"
    if (sites := passed[0].stimulator_sites) is None:
        return f"this rig's bench record does not say whether it covers every site: {advice}"
    covered = {site for check in passed for site in check.sites} | {*settings.limits.barred}
    if missing := [site for site in sites if site not in covered]:
        return (
            f"{len(missing)} of this rig's {len(sites)} sites have not passed a bench check "
            f"({listing(missing)}): {advice}"
        )
    return None


def _read(path: Path) -> _Check:
    record = json.loads(path.read_text(encoding="utf-8"))
    faults = [each["topic"] for each in record["findings"] if each["verdict"] == "fault"]
    return _Check(record["time"][:10], faults, [*record["sites"]], record.get("stimulator_sites"))


def _folder(settings: RigSettings) -> Path:
    # Without the defaults, so that a key which a later release adds leaves the name as it is.
    hardware = [
        section.model_dump(mode="json", exclude=_NOT_HARDWARE, exclude_defaults=True)
        for section in (settings.acquisition, settings.stimulator)
        if section
    ]
    digest = hashlib.sha256(json.dumps(hardware, sort_keys=True).encode()).hexdigest()
    return home() / "bench" / digest[:12]
