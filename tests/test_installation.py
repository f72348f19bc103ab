"""Installed away from the checkout, with only its declared dependencies, the product runs."""

import json
import sys
import zipfile

import pytest

from tests.services.programs import output
from tests.turbine import ROOT, survey_file


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    output(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    output(sys.executable, "-m", "venv", "--without-pip", folder)
    return folder


def test_the_wheel_holds_the_five_typed_packages(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    packages = {name.split("/")[0] for name in names if "dist-info" not in name}
    assert packages == {"edge_client", "protocol", "ingest", "estimator", "onebit"}
    assert all(f"{package}/py.typed" in names for package in packages)


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_commands_run_once_installed(origin, wheel, environment, tmp_path):
    if origin == "git" and not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git clone")
    pip = sys.executable, "-m", "pip", "--python", environment / "bin/python"
    output(*pip, "uninstall", "--yes", "onebit")
    source = wheel if origin == "wheel" else f"git+{ROOT.as_uri()}"
    output(*pip, "install", "--no-compile", "-c", ROOT / "constraints.txt", source)

    def onebit(*arguments):
        return output(environment / "bin/onebit", *arguments, cwd=tmp_path)

    assert "20,000 reports" in onebit("demo", "--devices", 20_000)
    rows = [f"{i % 30},{20 + i % 70},{100 + i % 79},{90 - i % 30}" for i in range(5000)]
    (tmp_path / "data.csv").write_text("\n".join(["AT,AH,TEY,NOX", *rows]))
    onebit("replay", survey_file("public-x"), "data.csv", "--seed", 1)
    fit = json.loads(onebit("fit", "turbine-public-x", "--formula", "AT", "--json"))
    assert fit["params"]["AT"] == pytest.approx(-1, abs=3 * fit["bse"]["AT"])
    onebit("report", "turbine-public-x")
    assert "<h1>turbine-public-x</h1>" in (tmp_path / "turbine-public-x.html").read_text()
