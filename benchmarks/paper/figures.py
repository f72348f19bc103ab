"""The paper's five figures."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks.paper import experiments as paper
from benchmarks.paper.measures import bias, by_epsilon

COLOURS = {1: "#D55E00", 2.5: "#E69F00", 5: "#009E73", 10: "#0072B2", 25: "#CC79A7", None: "#333"}
MARKERS = {1: "o", 2.5: "s", 5: "^", 10: "v", 25: "D", None: "o"}
NORM = "Frobenius norm of the covariance"


def draw(study, outcomes, folder):
    """Write each figure as paper-NAME.png."""
    figures = {
        "public-x": _public,
        "private-x": _private,
        "truncation": _truncation,
        "non-private": _non_private,
        "bias": _bias,
    }
    for name, plot in figures.items():
        figure = Figure(figsize=(6.4, 3.8), layout="constrained")
        axes = figure.subplots()
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e6e6")
        axes.set_axisbelow(True)
        plot(axes, study, outcomes)
        if axes.get_legend_handles_labels()[0]:
            figure.legend(loc="outside right center", frameon=False)
        figure.savefig(folder / f"paper-{name}.png", dpi=100)


def _public(axes, study, outcomes):
    _lines(axes, paper.PUBLIC, lambda s: outcomes[s].norm)
    _guide(axes, paper.SIZES, 0.5 * outcomes[paper.PUBLIC[-1]].norm * paper.SIZES[-1])
    _log_axes(axes, "Public x", paper.SIZES)


def _private(axes, study, outcomes):
    settings = paper.PRIVATE + paper.PRIVATE_LARGER
    sizes = sorted({setting.n for setting in settings})
    _lines(axes, settings, lambda s: outcomes[s].norm)
    _guide(axes, sizes[1:], 0.25 * outcomes[settings[-1]].norm * sizes[-1])
    _log_axes(axes, "Private x", sizes)
    axes.set_xticks(sizes, [f"$10^{np.log10(n):.0f}$" for n in sizes])
    axes.axvspan(2 * paper.PRIVATE[-1].n, 2 * sizes[-1], color="#f3f3f3", zorder=0)
    axes.set_xlim(sizes[0] / 2, 2 * sizes[-1])
    axes.set_ylim(top=20 * axes.get_ylim()[1])
    axes.text(0.98, 0.97, "beyond the paper's n", transform=axes.transAxes, ha="right", va="top")
    for row, (epsilon, line) in enumerate(by_epsilon(settings).items()):
        for setting in line:
            if not outcomes[setting].usable:
                place = axes.get_xaxis_transform()
                axes.plot(setting.n, 0.97 - row / 20, "x", color=COLOURS[epsilon], transform=place)
    axes.plot([], [], "x", color=COLOURS[None], label="most fits\nrefused")


def _truncation(axes, study, outcomes):
    labels = ["{} to {}".format(*setting.bounds) for setting in paper.TRUNCATION]
    norms = [outcomes[setting].norm for setting in paper.TRUNCATION]
    axes.bar_label(axes.bar(labels, norms, 0.6, color=COLOURS[2.5]), fmt="%.1f")
    axes.grid(False, axis="x")
    axes.margins(y=0.1)
    axes.set(title="Truncation, at ε = 2.5 and n = 10,000", xlabel="bounds of NOX", ylabel=NORM)


def _non_private(axes, study, outcomes):
    _lines(axes, paper.NON_PRIVATE, lambda s: outcomes[s].norm)
    n, records = np.geomspace(paper.SIZES[0], paper.SIZES[-1]), len(study.y)
    first = outcomes[paper.NON_PRIVATE[0]].norm
    _guide(axes, n, first * n[0])
    finite = first * (1 / n - 1 / records) / (1 / n[0] - 1 / records)
    axes.plot(n, finite, ":", color=COLOURS[10], label="∝ 1/n − 1/N")
    _log_axes(axes, "Non-private quantile regression", paper.SIZES)


def _bias(axes, study, outcomes):
    _lines(axes, paper.PUBLIC, lambda s: bias(s, outcomes), lambda s: outcomes[s].centre_error)
    axes.set_xticks(paper.SIZES, [f"{n // 1000}k" for n in paper.SIZES])
    axes.set_ylim(bottom=0)
    axes.set(title="Bias against the non-private fit", xlabel="reports, n")
    axes.set_ylabel("norm of the difference of the means")


def _lines(axes, settings, value, error=None):
    for epsilon, line in by_epsilon(settings).items():
        axes.errorbar(
            [setting.n for setting in line],
            [value(setting) for setting in line],
            error and [error(setting) for setting in line],
            color=COLOURS[epsilon],
            marker=MARKERS[epsilon],
            markersize=4,
            elinewidth=0.8,
            label=f"ε = {epsilon:g}" if epsilon else "measured",
        )


def _guide(axes, sizes, constant):
    axes.plot(sizes, constant / np.array(sizes), "--", color="#888", label="∝ 1/n")


def _log_axes(axes, title, sizes):
    axes.set(xscale="log", yscale="log", title=title, xlabel="reports, n", ylabel=NORM)
    axes.set_xticks(sizes, [f"{n // 1000}k" for n in sizes])
    axes.xaxis.set_minor_formatter(NullFormatter())
