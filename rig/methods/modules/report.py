"""The resting modules on the array, their survival, and their hold on each site's effect."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize

from estimators.modules.matching import Match
from estimators.modules.partitions import Labels
from rig.analysis.results import Results
from rig.methods.modules.analysis import SURVIVING_JACCARD, WINDOW_MS, Modules, Partition
from rig.methods.modules.task import Task
from rig.report.array_map import ArrayMap
from rig.report.content import Block, Column, Figure, Section, Table
from rig.report.drawing import INK, PALE, WIDTH_IN, Panels, as_svg
from rig.report.findings import predictor_name
from rig.report.parts import ReportPart
from rig.report.wording import counted, interval, listed, number, p_equals, p_value, percent, whole

_MOST_NUMBERED = 144
_MOST_ROWS = 24
# The pale shades first, since a number is written on them. Its two greys would mean "no module".
_SHADES = [shade for first in (1, 0) for shade in range(first, 20, 2) if shade not in (14, 15)]
_TINTS = 0.2 + 0.8 * matplotlib.colormaps["tab20"](_SHADES)[:, :3]
_COLORS = ListedColormap(_TINTS).with_extremes(bad=PALE)


def modules(results: Results) -> Section | None:
    study, asked = results.studies.get("modules"), results.settings.modules
    if results.plate and not (asked.partition or asked.partition_file or asked.trials_file):
        return None  # the modules that a plate has unasked are its wells
    if not isinstance(study, Modules):
        return None
    graph = predictor_name(study.settings.graph)
    blocks: list[Block] = [f"At rest, {graph} does not divide the channels into modules."]
    if study.count > 1:
        blocks = [
            f"At rest, {graph} divides the channels into {study.count} modules (modularity "
            f"{number(study.modularity)}, {study.settings.algorithm} algorithm). "
            + _survival_words(study, bool(results.sites)),
            _maps(results, study),
            _module_table(study),
            *_site_tables(study),
        ]
    if study.partition:
        blocks.append(_partition_words(study.partition))
    if study.task:
        blocks += _task_blocks(study.task)
    return Section("Modules", blocks)


def _survival_words(study: Modules, was_stimulated: bool) -> str:
    if study.survival:
        match_words = _match_words(study.survival.match)
        return f"{study.survival.verdict()} (after the trains, {match_words})."
    untested = "An algorithm can divide noise too, so see whether they make sense on the array."
    if was_stimulated:
        return f"Too few trains have a clear time around them to judge their survival. {untested}"
    return untested


def _match_words(match: Match) -> str:
    if not len(match.labels):
        return "there is no module to match"
    if not match.null_draws.any():
        return "the channels do not divide into communities"
    return (
        f"mean Jaccard index {number(match.mean_jaccard)} against "
        f"{number(match.null_draws.mean())} by chance, {p_equals(match.p_value)}"
    )


def _maps(results: Results, study: Modules) -> Figure:
    array = ArrayMap(len(results.channels), results.recording.positions_um)
    resting = study.rest.labels
    maps = {"At rest": np.where((resting >= 0) & (resting < study.count), resting, np.nan)}
    caption = "A colour for each module; grey channels are in none. "
    if study.survival:
        maps["After the trains"] = _as_matched(study.survival.labels, study.survival.match)
        caption += (
            f"The second map is from correlation in the {WINDOW_MS:g} ms after "
            f"{counted(study.survival.trials, 'train')}, less each site's mean response. "
        )
    if study.task:
        maps["Agreeing on the choice"] = _as_matched(study.task.labels, study.task.match)
    if len(maps) > 1:
        caption += "A community takes the colour of the resting module it matches, or grey. "
    if study.count > len(_SHADES):
        caption += f"Colours repeat after {len(_SHADES)} modules. "
    return Figure(
        "modules", "Modules on the array", caption + array.description, _draw(array, maps)
    )


def _as_matched(labels: Labels, match: Match) -> np.ndarray:
    shown = np.full(len(labels), np.nan)
    for resting, partner in zip(match.labels, match.partners, strict=True):
        if partner >= 0:
            shown[labels == partner] = resting
    return shown


@as_svg
def _draw(array: ArrayMap, maps: dict[str, np.ndarray]) -> Panels:
    size_in = array.size_in(min(WIDTH_IN / len(maps) - 0.6, 3.6))
    panels = Panels(len(maps), size_in=size_in, margins_in=(0.2, 0.35, 0.2, 0.12), gaps_in=(0.6, 0))
    colors = ScalarMappable(Normalize(-0.5, len(_SHADES) - 0.5), _COLORS)
    for place, (title, labels) in enumerate(maps.items()):
        axes = panels.panel(place, title=title)
        array.draw(axes, labels % len(_SHADES), colors)
        _number_cells(axes, labels)
    return panels


def _number_cells(axes: Axes, labels: np.ndarray) -> None:
    cells = next(each for each in axes.collections if isinstance(each, PolyCollection)).get_paths()
    if len(cells) != len(labels) or len(cells) > _MOST_NUMBERED:
        return
    for cell, label in zip(cells, labels, strict=True):
        box = cell.get_extents()
        height_pt = box.transformed(axes.transData).height / axes.figure.dpi * 72
        if np.isfinite(label) and height_pt >= 9:
            x, y = box.get_points().mean(axis=0)
            axes.text(
                x, y, f"{label + 1:.0f}", color=INK, size=8, ha="center", va="center_baseline"
            )


def _module_table(study: Modules) -> Table:
    rows: list[dict[str, object]] = [
        {"module": place, "size": len(names), "channels": " ".join(names), "first": listed(names)}
        for place, names in enumerate(study.communities[: study.count], 1)
    ]
    columns = [Column("module", "Module", whole), Column("size", "Size", whole)]
    caption = ""
    if survival := study.survival:
        match, answers = survival.match, survival.answers()
        for row in rows:
            row |= dict.fromkeys(
                ("jaccard_before", "jaccard", "null_jaccard", "p_value", "survives")
            )
        for place, label in enumerate(match.labels):
            rows[label] |= {
                "jaccard_before": survival.control.jaccard[place],
                "jaccard": match.jaccard[place],
                "null_jaccard": match.null_jaccard[place],
                "p_value": match.p_values[place],
                "survives": answers[label],
            }
        columns += [
            Column("jaccard_before", "Jaccard before", number),
            Column("jaccard", "Jaccard after", number),
            Column("null_jaccard", "By chance", number),
            Column("p_value", "p", p_value),
            Column("survives", "Survives"),
        ]
        caption = (
            "Jaccard is the share of channels that a module and its match have in common, "
            f"just before and after the trains. It survives with {SURVIVING_JACCARD:g} or more and "
            "p ≤ 0.05. If it is unclear, spikes were too few or it had changed since the rest."
        )
    columns.append(Column("first", "Channels"))
    return Table("modules", "Each module", rows, columns, caption, _MOST_ROWS)


def _site_tables(study: Modules) -> list[Table]:
    rows = [
        {
            "site": site.channel,
            "module": site.community + 1 if site.community < study.count else None,
            "share_in_module": site.share_in_module,
            "share_of_channels": site.share_of_channels,
        }
        for site in study.sites
    ]
    columns = [
        Column("site", "Site"),
        Column("module", "Module", whole),
        Column("share_in_module", "Effect in its module", percent),
        Column("share_of_channels", "If spread evenly", percent),
    ]
    caption = (
        "The effect is KS beyond chance, summed over the channels other than the site. "
        "A dash marks a site whose overall effect has p > 0.05."
    )
    title = "How much of each effect stays in its module"
    return [Table("module-effects", title, rows, columns, caption)] if rows else []


def _partition_words(partition: Partition) -> str:
    test = partition.test
    if np.isnan(test.modularity):
        return "The given partition cannot be judged: its channels have no links."
    return (
        f"The given partition ({listed(partition.groups)}) has modularity "
        f"{number(test.modularity)}. With its labels permuted, 95 % of values are below "
        f"{number(test.null_high)} ({p_equals(test.p_value)})."
    )


def _task_blocks(task: Task) -> list[Block]:
    words = (
        f"Channels that predict the same choices over {task.control_trials:,} control trials were "
        f"grouped, and matched with the resting modules: {_match_words(task.match)}."
    )
    columns = [
        Column("perturbation", "Perturbation"),
        Column("group", "Channels"),
        Column("trials", "Trials", whole),
        Column("recovery", "Recovery", number),
        Column("interval", "95 % interval", interval),
    ]
    caption = (
        "At 1 the perturbed trials lie as far along the coding direction as control trials, and "
        "at 0 the choice is lost. A dash marks channels with no clear coding direction."
    )
    table = Table("recovery", "Recovery of the coding direction", task.recoveries, columns, caption)
    return [words, table] if task.recoveries else [words]


REPORT = ReportPart(modules)
