"""The results as Markdown tables."""

from collections import Counter

import numpy as np

from benchmarks import markdown
from benchmarks.paper import experiments as paper
from benchmarks.paper.measures import bias, by_epsilon, slope


def report(study, outcomes):
    """Every table, under its heading."""
    sections = {
        "Public x: norm of the covariance": _norms(paper.PUBLIC, outcomes),
        "Private x: norm of the covariance": _norms(paper.PRIVATE, outcomes),
        "Private x, beyond the paper's n": _norms(paper.PRIVATE_LARGER, outcomes),
        "Truncation": _truncation(study, outcomes),
        "Non-private: norm of the covariance": _non_private(study, outcomes),
        "Bias against the non-private estimator": _bias(outcomes),
        "Mean estimates": _centres(study, outcomes),
        "Failed and doubtful fits": _failures(outcomes),
    }
    form = "with an intercept" if study.intercept else "with no intercept"
    head = f"{study.subsamples:,} subsamples for each setting, seed {study.seed}, {form}.\n"
    return head + "".join(f"\n## {title}\n\n{text}" for title, text in sections.items())


def _norms(settings, outcomes):
    lines = by_epsilon(settings)
    return _table(
        ["ε", *_sizes(settings), "slope (paper: −1)"],
        [
            [f"{e:g}", *(_figure(outcomes[s].norm) for s in line), _slope(line, outcomes)]
            for e, line in lines.items()
        ],
    )


def _truncation(study, outcomes):
    return _table(
        ["bounds", "clipped", "norm of the covariance", "bias", "Monte Carlo error"],
        [
            [
                "{} to {}".format(*s.bounds),
                f"{np.mean((study.y < s.bounds[0]) | (study.y > s.bounds[1])):.1%}",
                *map(_figure, (outcomes[s].norm, bias(s, outcomes), outcomes[s].centre_error)),
            ]
            for s in paper.TRUNCATION
        ],
    )


def _non_private(study, outcomes):
    def unsampled(n):
        return 1 - n / len(study.y)

    rows = [
        [
            label,
            *(_figure(outcomes[s].norm / scale(s.n)) for s in paper.NON_PRIVATE),
            _slope(paper.NON_PRIVATE, outcomes, scale),
        ]
        for label, scale in (("as measured", np.ones_like), ("over 1 − n/N", unsampled))
    ]
    return _table(["norm", *_sizes(paper.NON_PRIVATE), "slope"], rows)


def _bias(outcomes):
    rows = []
    for epsilon, line in by_epsilon(paper.PUBLIC).items():
        errors = [_figure(outcomes[s].centre_error, 2) for s in (line[0], line[-1])]
        biases = [_figure(bias(s, outcomes)) for s in line]
        rows.append([f"{epsilon:g}", *biases, " to ".join(errors)])
    return _table(["ε", *_sizes(paper.PUBLIC), "Monte Carlo error"], rows)


def _centres(study, outcomes):
    """For the non-private fit and each line's largest n; and the share of readings below."""
    lines = [*by_epsilon(paper.PUBLIC).values(), *by_epsilon(paper.PRIVATE_LARGER).values()]
    terms = ["Intercept"] * study.intercept + list(paper.FEATURES)
    bounds = [(1, 1)] * study.intercept + list(paper.FEATURES.values())
    clipped, rows = np.clip(study.design, *np.transpose(bounds)), []
    for setting in [paper.TRUTH, *(line[-1] for line in lines)]:
        if outcomes[setting].usable:
            centre = outcomes[setting].centre
            design = clipped if setting.mechanism == "private-x" else study.design
            below = f"{np.mean(study.y < design @ centre):.1%}"
            rows.append([str(setting), *map(_figure, centre), below])
    return _table(["estimator", *terms, "readings below"], rows)


def _failures(outcomes):
    rows, causes = [], Counter()
    for setting, outcome in outcomes.items():
        causes.update(outcome.failures)
        if outcome.failed or outcome.thin:
            why = "; ".join(outcome.failures)
            rows.append([str(setting), f"{outcome.failed:,}", why, f"{outcome.thin:,}"])
    fits = sum(len(outcome.estimates) + outcome.failed for outcome in outcomes.values())
    table = _table(["setting", "refused", "cause", "warned of too few reports"], rows)
    return f"{table}\nIn all, {causes.total():,} of {fits:,} fits were refused.\n"


def _sizes(settings):
    first, *rest = (f"{n:,}" for n in dict.fromkeys(setting.n for setting in settings))
    return [f"n = {first}", *rest]


def _slope(*arguments):
    value, error = slope(*arguments)
    return "none" if np.isnan(value) else f"{value:.2f} ± {error:.2f}".replace("-", "−")


def _figure(number, figures=3):
    if np.isnan(number):
        return "refused"
    return f"{number:#.{figures}g}".removesuffix(".").replace("-", "−")


def _table(header, rows):
    lines = [markdown.heading(*header), *(markdown.row(*row) for row in rows)]
    return "\n".join(lines) + "\n"
