"""The files under deploy/, read as their own tools would read them."""

import json
import re
import shlex

import yaml

from tests.turbine import ROOT

DEPLOY = ROOT / "deploy"


def dockerfile():
    """The stages, each a list of (instruction, rest)."""
    text = re.sub(r"^#.*\n|\\\n", "", (DEPLOY / "Dockerfile").read_text(), flags=re.M)
    stages = []
    for line in filter(None, text.splitlines()):
        if line.startswith("FROM"):
            stages.append([])
        stages[-1].append(tuple(line.split(" ", 1)))
    return stages


def image():
    """The entry point, the default arguments and the environment (but PATH) of the image."""
    last = dict(dockerfile()[-1])
    env = dict(pair.split("=", 1) for pair in shlex.split(last["ENV"]))
    del env["PATH"]
    return json.loads(last["ENTRYPOINT"]), json.loads(last["CMD"]), env


def compose(**variables):
    """The services, with `${NAME:-default}` and `${NAME:?message}` filled in."""

    def fill(match):
        name, kind, default = match.groups()
        return variables[name] if kind == "?" else variables.get(name, default)

    text = re.sub(r"\$\{(\w+):([-?])([^}]*)\}", fill, (DEPLOY / "compose.yaml").read_text())
    return yaml.safe_load(text)["services"]


def kustomization():
    return yaml.safe_load((DEPLOY / "kubernetes/kustomization.yaml").read_text())


def kubernetes():
    """Every resource that the kustomization lists."""
    paths = [DEPLOY / "kubernetes" / name for name in kustomization()["resources"]]
    return [resource for path in paths for resource in yaml.safe_load_all(path.read_text())]


def pods():
    """The pod template of each workload, by the workload's name."""
    specs = {one["metadata"]["name"]: one["spec"] for one in kubernetes() if _is_workload(one)}
    return {
        name: (spec["jobTemplate"]["spec"] if "jobTemplate" in spec else spec)["template"]
        for name, spec in specs.items()
    }


def _is_workload(resource):
    return resource["kind"] in ("Deployment", "CronJob")


def settings(text):
    """The KEY=value lines of a unit or an environment file. The last for a key wins."""
    return dict(re.findall(r"^(\w+)=(.*)$", text, flags=re.M))


def unit(name):
    return settings((DEPLOY / "systemd" / name).read_text())
