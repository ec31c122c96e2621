"""Spike lists, stimulation tables and layouts read the same however they were saved."""

import gzip
import re

import pytest

from tests.rig.recordings.samples import events, noticed, read, trials

TABLES = {
    "spikes": ["time_s,channel", "-0.5,007", "0.25,é2", "0.25,NA", "1.125,007", "1200.5,é2"],
    "stim": ["onset_s,site,duration_s", "0.5,007,0.12", "1100.75,NA,0.2"],
    "layout": ["channel,x_um,y_um", "007,0,-400.5", "é2,1200.25,0", "NA,400,400"],
}
OTHER_NAMES = {
    "time_s,channel": "Spike Time (sec),Electrode ID",
    "onset_s,site,duration_s": "Start time [s],StimChannel,Duration (seconds)",
    "channel,x_um,y_um": "Electrode,X (µm),Y position [µm]",
}
UNITS_BELOW = {
    "time_s,channel": ["time,channel", "[s],"],
    "onset_s,site,duration_s": ["onset,site,duration", "s,-,s"],
    "channel,x_um,y_um": ["channel,x,y", "(id),(µm),(µm)"],
}


def saved(lines, encoding="utf-8", ending="\n"):
    return "".join(line + ending for line in lines).encode(encoding)


def each(change):
    return lambda lines: saved(map(change, lines))


def quoted(line):
    return ",".join(f'"{cell}"' for cell in line.split(","))


def european(line):
    return line.replace(",", ";").replace(".", ",")


FORMS = {
    "plain": saved,
    "byte-order mark": lambda lines: saved(lines, "utf-8-sig", "\r\n"),
    "UTF-16": lambda lines: saved([line.replace(",", "\t") for line in lines], "utf-16", "\r\n"),
    "UTF-16 unmarked": lambda lines: saved(lines, "utf-16-le"),
    "code page": lambda lines: saved(lines, "cp1252"),
    "old Mac": lambda lines: saved(lines, ending="\r"),
    "no last newline": lambda lines: saved(lines)[:-1],
    "gzip": lambda lines: gzip.compress(saved(lines)),
    "semicolons": each(lambda line: line.replace(",", ";")),
    "decimal commas": each(european),
    "grouped thousands": each(lambda line: re.sub(r"\b1(\d00,)", r"1.\1", european(line))),
    "quoted": each(quoted),
    "quoted decimal commas": each(lambda line: quoted(line).replace(".", ",")),
    "spaces": each(lambda line: "  " + line.replace(",", "   ")),
    "padded": each(lambda line: line.replace(",", " , ") + " "),
    "typographic minus": each(lambda line: line.replace("-", "−")),
    "trailing commas": each(lambda line: line + ",,"),
    "columns reversed": each(lambda line: ",".join(line.split(",")[::-1])),
    "row numbers": lambda lines: saved(f"{n or ''},{line}" for n, line in enumerate(lines)),
    "upper case": lambda lines: saved([lines[0].upper(), *lines[1:]]),
    "other names": lambda lines: saved([OTHER_NAMES[lines[0]], *lines[1:]]),
    "title": lambda lines: saved(["Time and channel of rat 3", "Date,2024-01-02", "", *lines]),
    "Excel's hint": lambda lines: saved(["sep=;", *map(european, lines)]),
    "comment header": lambda lines: saved(["# " + lines[0], *lines[1:]]),
    "empty rows": lambda lines: saved(["", lines[0], "", lines[1], ",", " ", *lines[2:], ""]),
    "row of units": lambda lines: saved([*UNITS_BELOW[lines[0]], *lines[1:]]),
    "dashes for units": lambda lines: saved([lines[0], re.sub("[^,]+", "-", lines[0]), *lines[1:]]),
    "remarks beside units": lambda lines: saved(
        f"{line},seen" for line in [*UNITS_BELOW[lines[0]], *lines[1:]]
    ),
    "unsorted": lambda lines: saved([lines[0], *lines[:0:-1]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_result_is_the_same(tmp_path, form):
    for name, lines in TABLES.items():
        (tmp_path / f"{name}.CSV").write_bytes(FORMS[form](lines))
    recording = read(
        tmp_path / "spikes.CSV", stim=tmp_path / "stim.CSV", layout=tmp_path / "layout.CSV"
    )
    assert recording.channels == ("007", "NA", "é2")
    assert events(recording) == [
        (-0.5, "007"),
        (0.25, "NA"),
        (0.25, "é2"),
        (1.125, "007"),
        (1200.5, "é2"),
    ]
    assert recording.spikes.channel_index.tolist() == [0, 1, 2, 0, 2]
    assert trials(recording) == [(0.5, 0.62, "007"), (1100.75, 1100.95, "NA")]
    assert recording.positions_um.tolist() == [[0, -400.5], [400, 400], [1200.25, 0]]
    assert noticed(recording, "above the table") == (form in ("title", "Excel's hint"))
