"""Draw docs/images/turbine-quantile.png: `python -m benchmarks.accuracy.picture`."""

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm

import estimator
from tests import turbine
from tests.estimator.records import Records

QUANTILE, EPSILON, REPORTS = 0.3, 2.5, 367_330
BLUE, ORANGE, INK, GREY = "#0b63b6", "#d1560a", "#1f2328", "#59636e"


def draw(records):
    """NOX against AT alone, so that the share of the dots below each line can be seen."""
    plt.rcParams.update({"font.size": 11, "text.color": INK, "axes.edgecolor": GREY})
    figure, axes = plt.subplots(figsize=(9, 4.9), dpi=150, layout="constrained")
    figure.get_layout_engine().set(w_pad=0.12, h_pad=0.08)
    temperature, ends = records.x["AT"], np.array([-1.0, 36.0])
    axes.scatter(temperature, records.y, s=2.5, c="#6e7781", alpha=0.16, linewidths=0)

    def line(fitted, colour, name, lift, **style):
        axes.plot(ends, fitted(ends), color=colour, **style)
        below = np.mean(records.y < fitted(temperature))
        axes.annotate(
            f"{name}\n{below:.0%} of readings below",
            (ends[1], fitted(ends)[1]),
            (22, lift),
            textcoords="offset points",
            color=colour,
            verticalalignment="center",
            arrowprops={"arrowstyle": "-", "color": colour, "lw": 0.7, "relpos": (0, 0.5)},
        )

    for mechanism, model, colour, name, lift in (
        ("public-x", "ald", ORANGE, "The paper's estimator", 70),
        ("threshold", "quantile", BLUE, "onebit's threshold", 34),
    ):
        fleet = records.fleet(mechanism, EPSILON)
        counts = fleet.draw(REPORTS, 0)
        fit = estimator.fit(fleet.survey, counts, model, quantile=QUANTILE, features=["AT"])
        line(lambda at, fit=fit: fit.predict({"AT": at}), colour, name, lift, linewidth=3)
    clear = sm.QuantReg(records.y, sm.add_constant(temperature)).fit(QUANTILE).params
    dashes = {"linewidth": 1.2, "dashes": (4, 4)}
    line(lambda at: clear[0] + clear[1] * at, INK, "With no privacy", -6, **dashes)

    axes.set(xlim=(-2, 37), ylim=(40, 100), xlabel="Ambient temperature, °C", ylabel="NOX, mg/m³")
    axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(
        f"The {QUANTILE}-quantile of a turbine's NOX, from one private bit per report",
        x=0.078,
        horizontalalignment="left",
        fontsize=14,
        fontweight="bold",
    )
    source = (
        f"{REPORTS:,} reports at ε = {EPSILON}. Readings: Kaya, Tüfekci and Uzun (2019), CC BY 4.0."
    )
    axes.set_title(source, loc="left", fontsize=10, color=GREY)
    return figure


if __name__ == "__main__":
    draw(Records.load()).savefig(turbine.ROOT / "docs/images/turbine-quantile.png")
