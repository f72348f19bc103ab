"""The manual's examples run, its links lead somewhere, and its reference misses no option."""

import os
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from onebit.cli import command, commands_in
from tests.turbine import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TESTED = re.compile(
    r"<!-- tested -->\n```(sh|python)\n(.*?)\n```(?:\n\n```text\n(.*?)\n```)?", re.S
)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def words(text):
    return " ".join(text.split())


def run(script, folder):
    """What the script prints. Any server that it leaves running is ended with its process group."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryFile("w+") as output:
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
        job = subprocess.Popen(
            script, cwd=folder, env=os.environ | {"PATH": path}, process_group=0, **streams
        )
        try:
            status = job.wait()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
        output.seek(0)
        printed = output.read()
    assert status == 0, printed
    return printed


@each([page for page in PAGES if TESTED.search(page.read_text())])
def test_examples_run(page, tmp_path, request):
    """A page's shell blocks make one script, and its Python blocks another that runs after it.
    A `text` block right below an example is part of what it prints."""
    blocks = TESTED.findall(page.read_text())
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    if "gas-turbine" in "".join(code for _, code, _ in blocks):
        (tmp_path / "data").mkdir()
        folder = request.getfixturevalue("turbine_files")[0].parent
        (tmp_path / "data/gas-turbine").symlink_to(folder)
    for language, runner in ("sh", ["bash", "-eo", "pipefail"]), ("python", [sys.executable]):
        output = run(
            [*runner, "-c", "\n".join(code for kind, code, _ in blocks if kind == language)],
            tmp_path,
        )
        for printed in (printed for kind, _, printed in blocks if kind == language):
            for line in printed.splitlines():
                assert words(line) in words(output), output


@each(PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), flags=re.M)
            slugs = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)", PAGES[0].read_text()))
    assert listed == {page.name for page in PAGES[1:]}


def test_the_manual_names_every_option():
    manual = "".join(page.read_text() for page in PAGES)
    flags = {flag for node in commands_in(command()) for item in node.params for flag in item.opts}
    missing = [
        flag for flag in flags if flag[:2] == "--" and not re.search(rf"{flag}\b(?!-)", manual)
    ]
    assert missing == []
