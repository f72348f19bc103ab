"""The lines of the tables that the benchmarks print."""


def row(*cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def heading(*names, right=()):
    """A table's first two lines. The columns named in `right` are aligned to the right."""
    rule = "|".join("--:" if name in right else "---" for name in names)
    return f"{row(*names)}\n|{rule}|"


def span(values, style=".3f"):
    """The least and the greatest of some values."""
    return f"{min(values):{style}}–{max(values):{style}}"
