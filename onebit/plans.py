"""What `onebit plan` asks the planner, and how it shows the answers."""

import math
import textwrap
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from estimator import FitError
from estimator.planning import BoundsOption, Forecast, Goal, MechanismOption, Planner
from onebit import terminal

EPSILONS = (0.5, 1.0, 2.0, 4.0)
FALLBACK = 1_000_000
"""The n of the tables if no number of reports meets the goal."""
POOR_COVERAGE = 0.85

Number = TypeVar("Number", int, float)


class Answer(Generic[Number]):
    """A number that the goal needs, or why there is none."""

    def __init__(self, find: Callable[..., Number], *arguments: Any) -> None:
        self.value: Number | None = None
        self.obstacle: str | None = None
        try:
            self.value = find(*arguments)
        except FitError as error:
            self.obstacle = str(error)

    def __str__(self) -> str:
        return f"{self.value:,}".removesuffix(".0") if self.value else "none"


class Plan:
    """Every answer for one goal, with the tables at the given n or else the n that it needs."""

    def __init__(self, planner: Planner, goal: Goal, n: int | None) -> None:
        self.survey, self.assumptions = planner.survey, planner.assumptions
        self.sample_prior = planner.sample_prior
        self.goal, self.default_goal = planner.goal(goal), (goal.width, goal.power) == (None, None)
        epsilons = sorted({*EPSILONS, self.survey.epsilon})
        self.by_epsilon: dict[float, Answer[int]] = {}
        with terminal.progress("planning", len(epsilons) + 3) as advance:
            self.epsilon = None if n is None else Answer(planner.epsilon_needed, n, goal)
            advance(1)
            for epsilon in epsilons:
                self.by_epsilon[epsilon] = Answer(planner.reports_needed, goal, epsilon)
                advance(1)
            self.reports = self.by_epsilon[self.survey.epsilon]
            self.forecast = planner.forecast(n if n is not None else self.reports.value or FALLBACK)
            fewer = planner.forecast(math.ceil(0.8 * (self.reports.value or FALLBACK)))
            self.near_least = bool(self.reports.value and (fewer.refusal or fewer.too_few_reports))
            self.bounds = planner.compare_bounds(self.forecast.n)
            advance(1)
            self.mechanisms = planner.compare_mechanisms(self.forecast.n, goal)

    @property
    def warnings(self) -> list[str]:
        """What stands between this survey and a right answer."""
        forecast = self.forecast
        warnings = [f"the fit would warn: {warning}" for warning in forecast.warnings]
        if forecast.refusal:
            warnings.append(f"the fit would be refused: {forecast.refusal}")
        if self.near_least:
            warnings.append(
                f"{self.reports} reports are near the least that this fit can trust, whatever the "
                "goal. With just that many it may still warn of too few, so allow for more"
            )
        if miss := self._miss(forecast, _assumed(forecast, self.sample_prior)):
            warnings.append(f"the fit {miss}, and more reports would lower that")
        return warnings

    def to_dict(self) -> dict[str, Any]:
        """The plan as strict JSON."""
        return {
            "survey": self.survey.name,
            "assumptions": self.assumptions,
            "goal": vars(self.goal),
            "reports_needed": self.reports.value,
            "reports_obstacle": self.reports.obstacle,
            "epsilon_needed": self.epsilon and self.epsilon.value,
            "epsilon_obstacle": self.epsilon and self.epsilon.obstacle,
            "forecast": self.forecast.to_dict(),
            "by_epsilon": [
                {"epsilon": epsilon, "reports_needed": answer.value}
                for epsilon, answer in self.by_epsilon.items()
            ],
            "bounds": [
                {
                    "bounds": _bounds(option.forecast),
                    "clipped": option.clipped,
                    "clipping_bias": {
                        term: bias if math.isfinite(bias) else None
                        for term, bias in option.clipping_bias.to_dict().items()
                    },
                    "forecast": option.forecast.to_dict(),
                }
                for option in self.bounds
            ],
            "mechanisms": [
                vars(option)
                | {
                    "forecast": option.forecast and option.forecast.to_dict(),
                    "needed": option.needed and option.needed.to_dict(),
                }
                for option in self.mechanisms
            ],
            "warnings": self.warnings,
        }

    def show(self) -> None:
        """Print the answers, then a table each for terms, ε, bounds and mechanisms."""
        self._show_answers()
        self._show_terms()
        print("\nReports needed at other epsilons")
        epsilons = [f"{epsilon:g}" for epsilon in self.by_epsilon]
        terminal.print_table(
            ["epsilon", *epsilons], [["reports", *map(str, self.by_epsilon.values())]]
        )
        if len(self.bounds) > 1:
            self._show_bounds()
        self._show_mechanisms()

    def _show_answers(self) -> None:
        survey, goal, wishes = self.survey, self.goal, []
        if goal.width is not None:
            wishes.append(f"a 95% interval for {goal.term} no wider than {goal.width:g}")
        if goal.power is not None:
            truth = _figure(self.forecast.truth[goal.term])
            wishes.append(f"power {goal.power:g} to show the sign of {goal.term}, if it is {truth}")
        hint = " This is a default: set --term, --width or --power." * self.default_goal
        _say(f"{survey.name}: {survey.mechanism} at epsilon {survey.epsilon:g}, {self._model()}")
        _say(f"Assumes: {' '.join(self.assumptions)}")
        _say(f"Goal: {', and '.join(wishes)}.{hint}")
        print()
        _say(
            f"Reports needed at epsilon {survey.epsilon:g}: {self.reports.obstacle or self.reports}"
        )
        if self.epsilon is not None:
            reports = terminal.plural(self.forecast.n, "report")
            _say(f"Epsilon needed with {reports}: {self.epsilon.obstacle or self.epsilon}")

    def _model(self) -> str:
        quantile = self.forecast.quantile
        return f"model {self.forecast.model}" + ("" if quantile is None else f" at {quantile:g}")

    def _show_terms(self) -> None:
        forecast = self.forecast
        print(f"\nWith {terminal.plural(forecast.n, 'report')} at epsilon {self.survey.epsilon:g}")
        if forecast.refusal:
            print("The fit would be refused.")
            return
        figures = zip(forecast.truth, forecast.params, forecast.width, strict=True)
        chances = zip(forecast.coverage, forecast.power, strict=True)
        terminal.print_table(
            ("term", "truth", "settles on", "width", "coverage", "power"),
            [
                (term, *map(_figure, sizes), *map(_percent, shares))
                for term, sizes, shares in zip(forecast.truth.keys(), figures, chances, strict=True)
            ],
        )

    def _show_bounds(self) -> None:
        term, name = self.goal.term, self.survey.response.name
        own = _bounds(self.forecast)

        def row(option: BoundsOption) -> list[str]:
            forecast, bounds = option.forecast, _bounds(option.forecast)
            label = "{:.12g} to {:.12g}".format(*bounds[name])
            if bounds[name] == own[name]:
                label += " (now)" if bounds == own else " (*)"
            return [
                label,
                f"{option.clipped[name]:.1%}",
                _figure(option.clipping_bias[term]),
                _width(forecast, term),
                _figure(forecast.error[term]),
                _percent(forecast.coverage[term]),
            ]

        _say(f"\nWhat the bounds of {name} cost {term}")
        header = ("bounds", "clipped", "clipping bias", "width", "rms error", "coverage")
        terminal.print_table(header, [row(option) for option in self.bounds])
        closer = [
            f"{feature} from {low:.12g} to {high:.12g}"
            for feature, (low, high) in _bounds(self.bounds[-1].forecast).items()
            if feature != name and [low, high] != own[feature]
        ]
        if closer:
            _say(f"(*) With {', '.join(closer)}.")
        for feature, share in self.bounds[0].clipped.items():
            if feature != name and share >= 0.001:
                _say(f"The bounds of {feature} now clip {share:.1%} of its values.")

    def _show_mechanisms(self) -> None:
        term, rows, notes = self.goal.term, [], []
        for option in self.mechanisms:
            name = option.mechanism + ", sample prior" * option.sample_prior
            if remarks := self._remarks(option):
                notes.append(f"{name}: {'; '.join(remarks)}.")
            if forecast := option.forecast:
                settled = option.needed if forecast.refusal and option.needed else forecast
                rows.append(
                    (
                        name,
                        "public" if forecast.survey.layout.public else "private",
                        forecast.model,
                        _figure(settled.params[term]),
                        _width(forecast, term),
                        _percent(forecast.coverage[term]),
                        f"{option.needed.n:,}" if option.needed else "none",
                    )
                )
        _say(f"\nMechanisms, for {term} (truth {_figure(self.forecast.truth[term])})")
        header = ("mechanism", "x", "model", "settles on", "width", "coverage", "reports needed")
        terminal.print_table(header, rows, text=3)
        for note in notes:
            _say(note)

    def _remarks(self, option: MechanismOption) -> list[str]:
        forecast = option.forecast
        if forecast is None:
            return [f"does not apply: {_gist(option.obstacle)}"]
        assumed, remarks = _assumed(forecast, option.sample_prior), []
        miss = self._miss(forecast, assumed) or (
            option.needed and self._miss(option.needed, assumed)
        )
        if option.obstacle and not miss:
            remarks.append(_gist(option.obstacle))
        elif forecast.refusal:
            remarks.append(f"would refuse: {_gist(forecast.refusal)}")
        elif forecast.too_few_reports:
            remarks.append("would warn of too few reports")
        if miss or assumed:
            remarks.append(miss or f"is right only if {assumed}")
        steps = {feature.size - 1 for feature in forecast.survey.features if feature.step}
        if steps and not self.survey.layout.public:
            remarks.append(f"would publish x, here on a grid of {max(steps)} steps a feature")
        if option.sample_prior:
            remarks.append("needs a large raw sample of the fleet's x")
        return remarks

    def _miss(self, forecast: Forecast, assumed: str) -> str | None:
        """The words for a fit whose intervals miss the truth: the goal's term, or the worst."""
        coverage = forecast.coverage.to_dict()
        missed = [term for term, chance in coverage.items() if chance < POOR_COVERAGE]
        if not missed:
            return None
        term = self.goal.term if self.goal.term in missed else min(missed, key=coverage.__getitem__)
        values = f"{term} = {_figure(forecast.params[term])} for {_figure(forecast.truth[term])}"
        if assumed:
            cause = f"settles on the wrong answer, {values}, as it assumes that {assumed}"
        else:
            grids = ["x to its grid"] * any(feature.step for feature in forecast.survey.features)
            grids += ["y to the thresholds"] * (forecast.survey.mechanism == "threshold")
            rounding = f" or rounding {' and '.join(grids)}" if grids else ""
            cause = f"settles on {values}, through clipping{rounding}"
        return f"{cause}; with {forecast.n:,} reports its coverage is {coverage[term]:.0%}"


def _assumed(forecast: Forecast, sample_prior: bool) -> str:
    """What a fit takes on trust beyond the shape of the line, if anything."""
    survey = forecast.survey
    laws = {"ald": ["y is asymmetric Laplace"], "gaussian": ["y is normal"]}.get(forecast.model, [])
    if survey.mechanism == "private-x" and survey.features and not sample_prior:
        laws.append("the features are independent and sit at their bounds")
    return " and ".join(laws)


def _bounds(forecast: Forecast) -> dict[str, list[float]]:
    survey = forecast.survey
    features = {f.name: list(f.bounds) for f in survey.features if f.levels is None}
    return {survey.response.name: [survey.response.low, survey.response.high]} | features


def _say(text: str) -> None:
    lines = (textwrap.fill(line, 96, subsequent_indent="  ") for line in text.split("\n"))
    print(terminal.printable("\n".join(lines)))


def _gist(message: str | None) -> str:
    """A message without the advice that follows its first sentence."""
    return (message or "").partition(". ")[0]


def _figure(number: float) -> str:
    if math.isnan(number):
        return "-"
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e12 else f"{number:.3g}"


def _percent(chance: float) -> str:
    return "-" if math.isnan(chance) else f"{chance:.0%}"


def _width(forecast: Forecast, term: str | None) -> str:
    return "refused" if forecast.refusal else _figure(forecast.width[term])
