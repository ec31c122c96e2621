"""A site is an electrode. Where the channels are sorted units, it is those that lie on it."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

from rig.errors import RigError
from rig.recordings import channels
from rig.recordings.names import electrodes_by_name, listing, match, natural_key
from rig.recordings.options import IdKind, ReadOptions
from rig.recordings.recording import Recording


def identify(
    recording: Recording, stated: IdKind | None, placed: Collection[str], options: ReadOptions
) -> Recording:
    """Spell each site as the recording does, and mark those that are electrodes among units.

    `stated` is what their table says they are, and `placed` are the ids in the layout.
    """
    sites = {each.site for each in recording.stimulations if each.site is not None}
    if not sites:
        return recording
    units = recording.channels
    own = recording.electrodes or electrodes_by_name(units) or ()
    has_units = recording.is_sorted or bool(own and tuple(own) != units)
    electrodes = {*own, *recording.all_electrodes, *placed}
    kind = None
    if has_units:
        recording, kind = _kind(recording.heeding("site_ids"), sites, electrodes, stated, options)
    known = {"units": set(units), "electrodes": electrodes, None: {*units, *electrodes}}[kind]
    found = match(sites, known)
    if kind == "electrodes" and not recording.all_electrodes:
        # Electrodes with no unit are not listed, so a number that fits none may still be one.
        found = {site: site for site in sites if site.isdecimal()} | found
    unknown = sorted(sites - set(found), key=natural_key)
    if unknown and (options.stim or options.stim_site) and not options.external_sites:
        what = kind[:-1] if kind else "channel"
        raise RigError(
            f"stimulation sites that are no {what}: {listing(unknown)}. "
            f"The {what}s are {listing(sorted(known, key=natural_key) if kind else units)}. "
            "Use the same ids in both, or give --external-sites if these sites were not recorded"
        )
    if respelled := sorted(f"{site} for {name}" for site, name in found.items() if site != name):
        recording = recording.noting(f"took the stimulation site {listing(respelled)}")

    def electrode_of(site: str | None) -> str | None:
        name = found.get(site or "", site)
        is_one = kind == "electrodes" or (has_units and not kind and name in electrodes - {*units})
        return name if is_one else None

    electrode = {site: electrode_of(site) for site in (*sites, None)}
    stimulations = tuple(
        replace(each, site=found.get(each.site or "", each.site), electrode=electrode[each.site])
        for each in recording.stimulations
    )
    return replace(recording, stimulations=stimulations).heeding("external_sites")


def _kind(
    recording: Recording,
    sites: set[str],
    electrodes: set[str],
    stated: IdKind | None,
    options: ReadOptions,
) -> tuple[Recording, IdKind | None]:
    """What the sites name. None if each id can mean only one thing."""
    if options.site_ids:
        return recording, options.site_ids
    as_units = match(sites, recording.channels)
    if not any(unit.isdecimal() or unit in electrodes for unit in as_units.values()):
        return recording, None
    if stated:
        return recording, stated
    if not recording.electrodes:
        return recording.noting(
            "the sites were taken for ids of units, since the file does not say on which "
            "electrode each unit lies (--site-ids electrodes if they are not)"
        ), "units"
    if recording.all_electrodes and len(match(sites, electrodes)) < len(sites) == len(as_units):
        return recording.noting(
            "the sites were taken for ids of units, since not all are electrodes "
            "(--site-ids overrides)"
        ), "units"
    return recording.noting(
        "the sites were taken for electrodes, and not for the units with the same ids "
        "(--site-ids units overrides)"
    ), "electrodes"


def units_on(recording: Recording) -> dict[str, list[str]]:
    """The units of each stimulated electrode."""
    lying = defaultdict(list)
    own = recording.electrodes or electrodes_by_name(recording.channels) or ()
    for unit, electrode in zip(recording.channels, own, strict=False):
        lying[electrode].append(unit)
    return {
        each.electrode: lying[each.electrode] for each in recording.stimulations if each.electrode
    }


def note_unrecorded(recording: Recording) -> Recording:
    apart = {each.site for each in recording.stimulations if each.site and not each.electrode}
    apart -= set(recording.channels)
    apart |= {f"electrode {name}" for name, units in units_on(recording).items() if not units}
    if not apart:
        return recording
    return recording.noting(
        "no flow can be predicted from sites that are not among the channels: "
        f"{listing(sorted(apart, key=natural_key))}"
    )


def as_channels(recording: Recording) -> Recording:
    """Join the units of each stimulated electrode, so that every site names its own channel.

    It has the electrode's id, unless that could be taken for a unit's: then it has its units'.
    """
    lying = units_on(recording)
    taken = set(recording.channels)
    named = {(each.electrode, each.site) for each in recording.stimulations if each.electrode}
    if all(lying[electrode] == [site] * (site in taken) for electrode, site in named):
        return recording
    clash = any(electrode in taken and electrode not in units for electrode, units in lying.items())
    name = {
        electrode: ("+".join(units) or f"electrode {electrode}") if clash else electrode
        for electrode, units in lying.items()
    }
    renamed = {unit: name[electrode] for electrode, units in lying.items() for unit in units}
    stimulations = tuple(
        replace(each, site=name[each.electrode])
        if each.electrode
        else replace(each, site=renamed.get(each.site or "", each.site))
        for each in recording.stimulations
    )
    own = recording.electrodes or electrodes_by_name(recording.channels)
    recording = replace(recording, electrodes=tuple(own) if own else None)
    joined = channels.regroup(recording, [renamed.get(unit, unit) for unit in recording.channels])
    told = [
        f"{electrode} is the channel {name[electrode]} (unit {' and '.join(units)})"
        for electrode, units in sorted(lying.items(), key=lambda pair: natural_key(pair[0]))
        if units
    ]
    notice = f"a site is an electrode, with the units on it: electrode {listing(told)}"
    return replace(joined, stimulations=stimulations).noting(*[notice] * bool(told))
