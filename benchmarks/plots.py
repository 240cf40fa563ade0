"""The manual's two plots. Each is None if its sections have no results."""

from matplotlib.figure import Figure

from benchmarks.sheet import OURS
from benchmarks.tables import figure as spelt

_OURS, _OTHERS = "#1f5fa8", "#8a8f98"
_COMPARED = {"county": "County, ", "fisher": "County, ", "glm": "GLM, ", "loglinear": "Log-linear, ", "shapes": ""}


def speed(results: dict[str, dict]) -> Figure | None:
    """A dot for each method, grouped by the work."""
    groups: dict[str, dict[str, float]] = {}
    for name, prefix in _COMPARED.items():
        for row in results.get(name, {}).get("rows", []):
            if "failure" not in row:
                groups.setdefault(prefix + row["work"], {}).setdefault(row["method"], row["seconds"])
    groups = {work: times for work, times in groups.items() if len(times) > 1}
    if not groups:
        return None
    figure = Figure(figsize=(8, 0.8 + 0.21 * sum(len(times) + 1 for times in groups.values())), layout="constrained")
    axes, labels = figure.subplots(), []
    for work, times in groups.items():
        labels.append(work[0].upper() + work[1:])
        for method, seconds in times.items():
            axes.plot(seconds, len(labels), "o", color=_OURS if method == OURS else _OTHERS)
            place = {"xytext": (7, 0), "textcoords": "offset points", "va": "center"}
            axes.annotate(f"{spelt(seconds)} s", (seconds, len(labels)), size=8, **place)
            labels.append(method)
    methods = {method for times in groups.values() for method in times}
    axes.set_yticks(range(len(labels)), labels, size=9)
    for position, label in enumerate(axes.get_yticklabels()):
        if label.get_text() not in methods:
            label.set_weight("bold")
            axes.axhline(position - 0.4, color="0.88", linewidth=0.8)
    axes.set(xscale="log", xlabel="Seconds (log scale)", ylim=(len(labels), -0.5))
    axes.margins(x=0.12)
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    return figure


def growth(results: dict[str, dict]) -> Figure | None:
    """A panel for each kernel."""
    kernels: dict[str, list[dict]] = {}
    for row in results.get("kernels", {}).get("rows", []):
        kernels.setdefault(row["kernel"], []).append(row)
    if not kernels:
        return None
    down = -(-len(kernels) // 4)
    figure = Figure(figsize=(9, 2.2 * down + 0.4), layout="constrained")
    panels = figure.subplots(down, 4, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, (name, rows) in zip(panels, kernels.items(), strict=False):
        cells = [row["cells"] for row in rows]
        axes.loglog(cells, [row["seconds"] for row in rows], "o-", color=_OURS, label="measured")
        axes.loglog(cells, [row["limit_seconds"] for row in rows], "--", color=_OTHERS, label="limit")
        axes.set_title(name, size=10)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in panels[len(kernels) :]:
        axes.set_axis_off()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    figure.supxlabel("Cells", size=10)
    figure.supylabel("Seconds", size=10)
    return figure
