"""Seeded studies of the estimator's accuracy. Each yields the lines of a Markdown table."""


def row(*cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def heading(*names):
    return row(*names) + "\n" + "|---" * len(names) + "|"


def span(values, style=".3f"):
    """The least and the greatest of some values."""
    return f"{min(values):{style}}–{max(values):{style}}"
