"""The manual's plots. Each is None if its sections have no results."""

from matplotlib.figure import Figure

from benchmarks.tables import figure as spelt

_OURS, _OTHERS = "#1f5fa8", "#8a8f98"


def size(results: dict[str, dict]) -> Figure | None:
    """The national study's time and memory, beside growth in proportion to the cells."""
    every = [row for row in results.get("national-growth", {}).get("rows", []) if "failure" not in row]
    rows, by_cause = ([row for row in every if (row.get("causes", 1) > 1) == own] for own in (False, True))
    if not rows:
        return None
    figure, cells = Figure(figsize=(9, 3.2), layout="constrained"), [row["cells"] for row in rows]
    for axes, key, title in zip(figure.subplots(1, 2), ("seconds", "peak_mb"), ("Seconds", "Peak MB"), strict=True):
        values = [row[key] for row in rows]
        axes.loglog(cells, [values[0] * n / cells[0] for n in cells], "--", color=_OTHERS, label="in proportion")
        axes.loglog(cells, values, "o-", color=_OURS, label="measured")
        for place in zip(cells, values, strict=True):
            axes.annotate(spelt(place[1]), place, xytext=(5, -11), textcoords="offset points", size=8)
        for row in by_cause:
            axes.loglog(row["cells"], row[key], "s", color=_OURS, fillstyle="none", label=row["work"])
        axes.set_xticks(cells, [row["work"].replace(" counties, ", "\ncounties\n") for row in rows], size=8)
        axes.set_xticks([], minor=True)
        axes.set_title(title, size=10)
        axes.margins(0.12)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False)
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
