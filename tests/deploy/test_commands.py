"""The commands and settings in the deployment files, run as plain processes on loopback.

Only addresses and paths are changed. Kafka runs with the settings that the Compose file gives it.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from contextlib import ExitStack
from pathlib import Path

import pytest

from edge_client import Device
from edge_client.http import Denied, HttpTransport
from edge_client.storage import Memory
from ingest import Store
from tests import turbine
from tests.deploy import files
from tests.edge_client.support import TURBINE_X
from tests.services import kafka, postgres
from tests.services.commands import call
from tests.services.processes import Process, answers, free_port, wait_until
from tests.services.programs import or_skip, output

NAME, TOKEN, REPORTS = "turbine-threshold", "upload-token", 2_000
SERVICES = files.compose(POSTGRES_PASSWORD=postgres.PASSWORD, ONEBIT_TOKEN=TOKEN, REFIT_EVERY="1s")


class Machine(ExitStack):
    """Runs a deployment's commands here, with each of its addresses and paths mapped to ours."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.started = folder, 0
        self.places = {"0.0.0.0": "127.0.0.1", "localhost": "127.0.0.1"}
        self.places |= {port: str(free_port()) for port in ("8080", "8081", "9092", "9093")}
        self.places |= {
            "/tmp/": f"{folder}/",
            "/opt/onebit/bin/": f"{Path(sys.executable).parent}/",
        }
        self.places |= {path: str(folder) for path in ("/data", "/etc/onebit", "/var/lib/onebit")}
        self.url = self.here("http://127.0.0.1:8080")
        (folder / "tokens").write_text(TOKEN + "\n")

    def here(self, text):
        known = "|".join(map(re.escape, sorted(self.places, key=len, reverse=True)))
        assert not re.search(r"(kafka|postgres):\d", re.sub(known, "", str(text))), text
        return re.sub(known, lambda match: self.places[match[0]], str(text))

    def options(self, env):
        path = f"{self.here('/opt/onebit/bin/')}:{os.environ['PATH']}"
        own = {"PATH": path, "OPENBLAS_NUM_THREADS": "1"}
        return {"env": own | {k: self.here(v) for k, v in env.items()}, "cwd": self.folder}

    def run(self, command, env):
        words = [self.here(word) for word in command]
        return subprocess.run(words, capture_output=True, text=True, **self.options(env))

    def finish(self, command, env):
        output(*map(self.here, command), **self.options(env))

    def start(self, command, env):
        self.started += 1
        log = self.folder / f"{self.started}.log"
        return self.enter_context(Process(map(self.here, command), log, **self.options(env)))


def wait_for(process, condition):
    wait_until(lambda: not process.running or condition(), 120, process.output)
    assert process.running, process.output()


def in_image(arguments, env):
    entry_point, default, base = files.image()
    return entry_point + (arguments or default), base | env


def report_and_count(url, location):
    """Devices answer through the gateway, which wants its token, and the store counts them."""
    http, frames = HttpTransport(url, TOKEN), []
    survey = http.survey(NAME)
    for k in range(REPORTS):
        device = Device(Memory(), 3, 3)
        device.record(survey, 50 + k % 40, {name: v + k % (7 + v) for name, v in TURBINE_X.items()})
        device.flush(frames.append)
    with pytest.raises(Denied):
        HttpTransport(url)(frames[0])
    http(b"".join(frames))
    with Store(location) as store:
        wait_until(lambda: store.counts(store.survey(NAME)).total == REPORTS)


def register(location):
    with Store(location) as store:
        store.add_survey(turbine.survey("threshold"))


def refitted(location):
    with Store(location) as store:
        records = [fit.record for fit in store.fits(store.survey(NAME))]
    return any("params" in record and record["n"] == REPORTS for record in records)


@pytest.fixture
def machine(tmp_path):
    with Machine(tmp_path) as machine:
        yield machine


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    """The Compose file's Kafka, once its health check passes. Gives its address."""
    java = or_skip(kafka.java_command)
    with Machine(tmp_path_factory.mktemp("kafka")) as machine:
        address = machine.here("127.0.0.1:9092")
        machine.places |= {"kafka:9092": address, "/var/lib/kafka": str(machine.folder)}
        env, properties = SERVICES["kafka"]["environment"], machine.folder / "server.properties"
        lines = [
            f"{key[6:].lower().replace('_', '.')}={machine.here(value)}\n"
            for key, value in env.items()
            if key.startswith("KAFKA_")
        ]
        properties.write_text("".join(lines))
        formatting = "kafka.tools.StorageTool", "format", "-t", env["CLUSTER_ID"], "-c", properties
        subprocess.run([*java, *formatting], check=True, capture_output=True)
        with Process([*java, "kafka.Kafka", properties], machine.folder / "log") as process:
            wait_for(process, lambda: healthy(machine, "kafka"))
            yield address


def healthy(machine, service):
    return machine.run(SERVICES[service]["healthcheck"]["test"][1:], {}).returncode == 0


@pytest.fixture
def database(machine, broker, postgres):
    """A new database, and the machine's way to it (by PGPASSWORD) and to Kafka."""
    url = postgres.create_database()
    machine.places |= {"postgres:5432/onebit": url.partition("@")[2], "5432": str(postgres.port)}
    machine.places["kafka:9092"] = broker
    return url


def test_compose(machine, database):
    def container(service):
        return in_image(SERVICES[service]["command"], SERVICES[service]["environment"])

    source, target, _ = SERVICES["survey"]["volumes"][0].split(":")
    machine.places[target] = str(files.DEPLOY / source)
    assert healthy(machine, "postgres")
    machine.finish(*container("survey"))
    running = {name: machine.start(*container(name)) for name in ("gateway", "ingester", "refit")}
    for name, port in (("gateway", "8080"), ("ingester", "8081")):
        wait_for(running[name], lambda port=port: answers(int(machine.here(port))))
        wait_for(running[name], lambda name=name: healthy(machine, name))
    report_and_count(machine.url, database)
    wait_for(running["refit"], lambda: refitted(database))
    assert [process.stop() for process in running.values()] == [0, 0, 0]


def test_kubernetes(machine, database):
    [config] = files.kustomization()["configMapGenerator"]
    env = files.settings("\n".join(config["literals"])) | {"PGPASSWORD": postgres.PASSWORD}
    env |= {"ONEBIT_KAFKA_TOPIC": "kubernetes", "ONEBIT_GROUP": "kubernetes"}  # Kafka is shared.
    containers = {name: pod["spec"]["containers"][0] for name, pod in files.pods().items()}

    def container(name):
        words = containers[name]["args"]
        return in_image([re.sub(r"\$\((\w+)\)", lambda m: env[m[1]], w) for w in words], env)

    register(database)
    running = {n: machine.start(*container(n)) for n in ("onebit-gateway", "onebit-ingester")}
    for name, process in running.items():
        ports = {p["name"]: machine.here(p["containerPort"]) for p in containers[name]["ports"]}
        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            get = containers[name][probe]["httpGet"]
            port = int(ports[get["port"]])
            url = f"http://127.0.0.1:{port}{get['path']}"
            wait_for(process, lambda p=port, u=url: answers(p) and call(u).status == 200)
    report_and_count(machine.url, database)
    machine.finish(*container("onebit-refit"))
    assert refitted(database)
    assert [process.stop() for process in running.values()] == [0, 0]


def run_units(machine, env, location, services):
    def command(name):
        return shlex.split(files.unit(name)["ExecStart"].replace("%i", NAME))

    register(location)
    running = [machine.start(command(name), env) for name in services]
    wait_for(running[0], lambda: answers(int(machine.here("8080"))))
    report_and_count(machine.url, location)
    machine.finish(command("onebit-refit@.service"), env)
    assert refitted(location)
    assert {process.stop() for process in running} == {0}


def test_systemd_with_sqlite(machine):
    env = files.unit("onebit.env")
    run_units(machine, env, machine.here(env["ONEBIT_STORE"]), ["onebit-gateway.service"])


def test_systemd_with_kafka(machine, database):
    first, _, last = (files.DEPLOY / "systemd/onebit.env").read_text().partition("# For Kafka")
    env = files.settings(first + last.replace("\n#", "\n")) | {"PGPASSWORD": postgres.PASSWORD}
    env |= {"ONEBIT_KAFKA_TOPIC": "systemd", "ONEBIT_GROUP": "systemd"}
    run_units(machine, env, database, ["onebit-gateway.service", "onebit-ingester.service"])


def test_the_dockerfile_builds_a_gateway_from_the_files_that_it_copies(machine):
    source, prefix = machine.folder / "src", machine.folder / "venv"
    source.mkdir()
    # Dependencies come from this environment, so that the build needs no network.
    offline = {"PYTHONPATH": sysconfig.get_path("purelib")}
    offline |= dict.fromkeys(["PIP_NO_DEPS", "PIP_NO_INDEX", "PIP_IGNORE_INSTALLED"], "1")
    offline["PIP_NO_BUILD_ISOLATION"] = "0"  # Which, to pip, means no isolation.
    for instruction, rest in files.dockerfile()[0]:
        if instruction == "COPY":
            *names, target = rest.split()
            for path in (turbine.ROOT / name for name in names):
                (shutil.copytree if path.is_dir() else shutil.copy)(path, source / target)
        elif instruction == "RUN":
            script, env = rest.replace("/opt/onebit", str(prefix)), machine.options({})["env"]
            subprocess.run(script, shell=True, check=True, cwd=source, env=env | offline)

    machine.places["/opt/onebit/bin/"] = f"{prefix}/bin/"
    machine.places[offline["PYTHONPATH"]] = offline["PYTHONPATH"]
    command, env = in_image([], {"ONEBIT_TOKEN": TOKEN, "PYTHONPATH": offline["PYTHONPATH"]})
    register(machine.here(env["ONEBIT_STORE"]))
    gateway = machine.start(command, env)
    wait_for(gateway, lambda: answers(int(machine.here("8080"))))
    report_and_count(machine.url, machine.here(env["ONEBIT_STORE"]))
    assert gateway.stop() == 0
