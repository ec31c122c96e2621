"""The flags that say how to read a recording, shared by every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from rig.errors import RigError
from rig.recordings.options import (
    AtRestarts,
    ChannelAxis,
    DecimalMark,
    IdKind,
    Polarity,
    ReadOptions,
    TimeUnit,
)

_PART = "What to use of the recording"
_STIMULATION = "Stimulation"
_DOUBTS = "What the file does not say"

# field of ReadOptions: (panel, flag and metavar, type on the command line, help)
_FLAGS: dict[str, tuple[str, str, Any, str]] = {
    "layout": (_PART, "--layout FILE", Path, "Positions: CSV, Blackrock .cmp or probe JSON."),
    "start_s": (_PART, "--start-s T", float, "Leave out the time before this."),
    "stop_s": (_PART, "--stop-s T", float, "Leave out the time from this on."),
    "rest_s": (_PART, "--rest START:STOP", str, "Infer flow from this period only, in seconds."),
    "channels": (_PART, "--channels LIST", str, "Only these, such as 1-32,40 or 'A1_*'."),
    "electrodes": (_PART, "--electrodes LIST", str, "Only the units on these electrodes."),
    "cluster_labels": (_PART, "--cluster-labels LIST", str, "Only these, such as good,mua."),
    "pool_units": (_PART, "--pool-units", bool, "Join the units of each electrode."),
    "wells": (_PART, "--wells LIST", str, "Only these wells of a plate, such as A1,'B*'."),
    "ignore_wells": (_PART, "--ignore-wells", bool, "Take a plate for one preparation."),
    "stim": (_STIMULATION, "--stim FILE", Path, "A table of onset_s, site and duration_s."),
    "ttl_line": (_STIMULATION, "--ttl-line N", int, "The digital line that marks it, from 1."),
    "ttl_polarity": (_STIMULATION, "--ttl-polarity", Polarity, "The line's level in a stimulus."),
    "stim_events": (_STIMULATION, "--stim-events NAME", str, "The file's events that mark it."),
    "stim_site": (_STIMULATION, "--stim-site ID", str, "The site, where none is given."),
    "site_ids": (_STIMULATION, "--site-ids", IdKind, "What sites name, in a sorted recording."),
    "train_gap_ms": (_STIMULATION, "--train-gap-ms MS", float, "Closer pulses are one train."),
    "stim_duration_ms": (_STIMULATION, "--stim-duration-ms MS", float, "The length of each."),
    "stim_time_unit": (_STIMULATION, "--stim-time-unit", TimeUnit, "The unit of the onsets."),
    "external_sites": (_STIMULATION, "--external-sites", bool, "Allow sites that are no channel."),
    "time_unit": (_DOUBTS, "--time-unit", TimeUnit, "The unit of spike times."),
    "sample_rate_hz": (_DOUBTS, "--sample-rate HZ", float, "The rate of sample numbers."),
    "bin_width_ms": (_DOUBTS, "--bin-width-ms MS", float, "The file holds counts in such bins."),
    "arrays": (_DOUBTS, "--array LIST", str, "The array, stream or segment to read."),
    "restarts": (_DOUBTS, "--restarts", AtRestarts, "What to do where spike times start again."),
    "channel_axis": (_DOUBTS, "--channel-axis", ChannelAxis, "Where a matrix has its channels."),
    "time_column": (_DOUBTS, "--time-column NAME", str, "By name, or by number from 1."),
    "channel_column": (_DOUBTS, "--channel-column NAME", str, "Likewise. A,B joins two."),
    "decimal": (_DOUBTS, "--decimal", DecimalMark, "The decimal mark in tables."),
    "threshold_sd": (_DOUBTS, "--threshold-sd SD", float, "Detect spikes in wideband data."),
}
_LISTS = ("channels", "electrodes", "cluster_labels", "wells", "arrays")


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `options: ReadOptions` parameter by one flag for each field."""

    @functools.wraps(command)
    def with_flags(*arguments: Any, **given: Any) -> None:
        values = {name: given.pop(name, None) for name in _FLAGS}
        command(*arguments, options=_read_options(values), **given)

    signature = inspect.signature(command, eval_str=True)
    parameters = [each for each in signature.parameters.values() if each.name != "options"]
    parameters += [_parameter(name, *flag) for name, flag in _FLAGS.items()]
    vars(with_flags)["__signature__"] = signature.replace(parameters=parameters)
    with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_flags


def _parameter(name: str, panel: str, usage: str, kind: Any, text: str) -> inspect.Parameter:
    flag, _, metavar = usage.partition(" ")
    option = typer.Option(
        flag, metavar=metavar or None, help=text, rich_help_panel=panel, show_default=False
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if kind is bool else None,
        annotation=Annotated[kind if kind is bool else kind | None, option],
    )


def _read_options(values: dict[str, Any]) -> ReadOptions:
    given = {name: value for name, value in values.items() if value is not None}
    for name in given.keys() & _LISTS:
        given[name] = tuple(item.strip() for item in given[name].split(",") if item.strip())
    if "rest_s" in given:
        try:
            start_s, stop_s = map(float, given["rest_s"].split(":"))
        except ValueError:
            raise RigError(
                f"--rest is {given['rest_s']!r}: give START:STOP in seconds, such as 0:600"
            ) from None
        given["rest_s"] = (start_s, stop_s)
    return ReadOptions(**given)
