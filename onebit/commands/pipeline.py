"""The operator's commands: `serve`, `ingest` and `set-aside`."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ingest.refusals import Reason
from ingest.settings import (
    MAX_PAYLOAD_BYTES,
    GatewaySettings,
    IngesterSettings,
    KafkaSettings,
    Limits,
    MqttSettings,
)
from onebit import terminal
from onebit.commands.options import DEFAULT_STORE, JsonOption, StoreOption, grouped
from onebit.spans import format_time
from protocol import InputError, Survey
from protocol.counts import Integers
from protocol.durations import format_duration, parse_duration

if TYPE_CHECKING:
    from ingest import Store
    from ingest.catalogue import Designs

app = typer.Typer()
set_aside_app = typer.Typer(no_args_is_help=True, help="See and retry records that did not count.")
app.add_typer(set_aside_app, name="set-aside")

log = logging.getLogger("ingest")


def _option(metavar: str, meaning: str, **rules: Any) -> Any:
    return typer.Option(metavar=metavar, help=meaning, **rules)


def _flag(name: str, meaning: str) -> Any:
    return typer.Option(name, help=meaning)


_HORIZON = format_duration(GatewaySettings.horizon)
Horizon = Annotated[str, _option("DURATION", "How long a frame id is remembered.")]
CaFile = Annotated[Path | None, _option("FILE", "Use TLS, trusting this authority (PEM).")]
CertFile = Annotated[Path | None, _option("FILE", "Use TLS, with this client certificate (PEM).")]
KeyFile = Annotated[Path | None, _option("FILE", "The certificate's key, if it is not in it.")]
User = Annotated[str | None, _option("NAME", "The user to log in as.")]
Password = Annotated[str | None, _option("TEXT", "The password; best given in the environment.")]
ReasonOption = Annotated[
    Reason | None, _option("REASON", "Only malformed, unknown_survey, closed or cell_out_of_range.")
]


@dataclass(frozen=True)
class KafkaOptions:
    kafka_topic: Annotated[str, _option("NAME", "The Kafka topic.")] = KafkaSettings.topic
    kafka_partitions: Annotated[int, _option("N", "Partitions, if it has to be made.", min=1)] = (
        KafkaSettings.partitions
    )
    kafka_replicas: Annotated[
        int | None, _option("N", "Replicas, if it has to be made; by default up to 3.", min=1)
    ] = None
    kafka_tls: Annotated[bool, _flag("--kafka-tls", "Use TLS, with the system's trust.")] = False
    kafka_ca: CaFile = None
    kafka_cert: CertFile = None
    kafka_key: KeyFile = None
    kafka_sasl: Annotated[str | None, _option("NAME", "PLAIN, SCRAM-SHA-256 or -512.")] = None
    kafka_user: User = None
    kafka_password: Password = None

    def settings(self, hosts: str) -> KafkaSettings:
        return KafkaSettings(hosts, **_unprefixed(self))


@dataclass(frozen=True)
class MqttOptions:
    mqtt_topic: Annotated[str, _option("FILTER", "What to subscribe to.")] = MqttSettings.topic
    mqtt_client_id: Annotated[
        str, _option("ID", "Names the broker's session: keep it, and give each gateway its own.")
    ] = MqttSettings.client_id
    mqtt_ca: CaFile = None
    mqtt_cert: CertFile = None
    mqtt_key: KeyFile = None
    mqtt_user: User = None
    mqtt_password: Password = None

    def settings(self, url: str) -> MqttSettings:
        return MqttSettings(url, **_unprefixed(self))


def _unprefixed(options: KafkaOptions | MqttOptions) -> dict[str, Any]:
    return {name.partition("_")[2]: value for name, value in vars(options).items()}


@app.command()
@grouped
def serve(
    *,
    store: StoreOption = DEFAULT_STORE,
    host: Annotated[str, _option("ADDRESS", "Where to listen.")] = GatewaySettings.host,
    port: Annotated[int, _option("N", "0 picks a free port.", min=0, max=65535)] = (
        GatewaySettings.port
    ),
    token: Annotated[list[str] | None, _option("TEXT", "An upload token; repeatable.")] = None,
    token_file: Annotated[
        Path | None, _option("FILE", "Upload tokens, one a line. Changes apply within a second.")
    ] = None,
    allow_anonymous: Annotated[
        bool, _flag("--allow-anonymous", "Go without tokens on an address other than loopback.")
    ] = False,
    tls_cert: Annotated[Path | None, _option("FILE", "Serve HTTPS with this certificate.")] = None,
    tls_key: KeyFile = None,
    design: Annotated[
        list[str] | None, _option("NAME=FILE", "Assign a survey's x from the rows of a data file.")
    ] = None,
    max_body: Annotated[
        int, _option("BYTES", "The largest request body.", min=64, max=MAX_PAYLOAD_BYTES)
    ] = Limits.body_bytes,
    max_rate: Annotated[int, _option("N", "Uploads a second, from all clients.", min=1)] = (
        Limits.requests_a_second
    ),
    max_connections: Annotated[int, _option("N", "Open connections.", min=1)] = Limits.connections,
    client_timeout: Annotated[
        str, _option("DURATION", "How long headers, or a body, may take to arrive.")
    ] = format_duration(Limits.client_seconds),
    horizon: Horizon = _HORIZON,
    kafka: Annotated[str | None, _option("HOSTS", "Write to Kafka, not to the store.")] = None,
    kafka_options: KafkaOptions,
    mqtt: Annotated[
        str | None,
        _option("HOST[:PORT]", "Also take frames from this MQTT broker, or mqtts:// URL."),
    ] = None,
    mqtt_options: MqttOptions,
) -> None:
    """Run the gateway: take frames from devices, and hand out manifests."""
    from ingest.gateway import gateway
    from ingest.running import run_until_signalled

    settings = GatewaySettings(
        host=host,
        port=port,
        tokens=tuple(token or ()),
        token_file=token_file,
        allow_anonymous=allow_anonymous,
        tls_cert=tls_cert,
        tls_key=tls_key,
        limits=Limits(max_body, max_rate, max_connections, parse_duration(client_timeout)),
        horizon=parse_duration(horizon),
    )
    topic = None if kafka is None else kafka_options.settings(kafka)
    broker = None if mqtt is None else mqtt_options.settings(mqtt)
    with _service_store(store) as opened:
        target = f"the Kafka topic {topic.topic}" if topic else str(opened)
        run_until_signalled(
            gateway(opened, settings, kafka=topic, mqtt=broker, designs=_designs(opened, design)),
            lambda url: log.info("listening on %s, writing to %s", url, target),
        )


@app.command()
@grouped
def ingest(
    *,
    kafka: Annotated[str, _option("HOSTS", "The brokers: HOST:PORT, with commas between.")],
    store: StoreOption = DEFAULT_STORE,
    group: Annotated[
        str, _option("NAME", "The consumer group that shares the partitions: one for each store.")
    ] = IngesterSettings.group,
    horizon: Horizon = _HORIZON,
    session_timeout: Annotated[
        str, _option("DURATION", "How long a silent ingester keeps its partitions.")
    ] = format_duration(IngesterSettings.session_seconds),
    stall_timeout: Annotated[
        str, _option("DURATION", "How long without progress before /healthz fails.")
    ] = format_duration(IngesterSettings.stall_seconds),
    health_port: Annotated[
        int | None, _option("N", "Serve /healthz, /readyz and /metrics here.", min=0, max=65535)
    ] = None,
    health_host: Annotated[str, _option("ADDRESS", "Where to serve them.")] = (
        IngesterSettings.health_host
    ),
    kafka_options: KafkaOptions,
) -> None:
    """Run an ingester: count the frames in Kafka into the store, each exactly once."""
    from ingest.ingester import ingester
    from ingest.running import run_until_signalled

    topic = kafka_options.settings(kafka)
    settings = IngesterSettings(
        group,
        parse_duration(session_timeout),
        parse_duration(stall_timeout),
        parse_duration(horizon),
        health_host,
        health_port,
    )
    with _service_store(store) as opened:
        run_until_signalled(
            ingester(opened, topic, settings),
            lambda url: log.info(
                "counting %s into %s%s", topic.topic, opened, f", health on {url}" if url else ""
            ),
        )


@set_aside_app.command("list")
def list_set_aside(
    store: StoreOption = DEFAULT_STORE, reason: ReasonOption = None, json: JsonOption = False
) -> None:
    """List the records from Kafka or MQTT that could not be counted, and why."""
    from ingest import Store, set_aside
    from ingest.store import database_of

    with Store(store, create=False) as opened:
        records = set_aside.records(database_of(opened), reason)
    if json:
        terminal.print_json([record._asdict() for record in records])
    elif records:
        rows = [
            (str(number), format_time(at), source, why, message)
            for number, at, source, why, message, _ in records
        ]
        terminal.print_table(("number", "came", "source", "reason", "message"), rows, text=5)
    else:
        terminal.note("nothing is set aside" + (f" as {reason.value}" if reason else ""))


@set_aside_app.command("retry")
def retry_set_aside(
    numbers: Annotated[
        list[int] | None, typer.Argument(metavar="[NUMBER]...", help="By default, every record.")
    ] = None,
    store: StoreOption = DEFAULT_STORE,
    reason: ReasonOption = None,
) -> None:
    """Run records again, as after adding their survey. Those that still fail stay set aside."""
    from ingest import Store, set_aside
    from ingest.store import database_of

    with Store(store, create=False) as opened:
        done = set_aside.retry(database_of(opened), numbers or (), reason)
    print(
        f"ran {terminal.plural(done.records, 'record')} again: "
        f"{terminal.plural(done.frames, 'frame')} counted, {done.repeats:,} counted before, "
        f"{terminal.plural(done.left, 'record')} still set aside"
    )


def _designs(store: "Store", choices: list[str] | None) -> "Designs":
    """For each NAME=FILE, the cell of each of the file's rows."""
    designs = {}
    for choice in choices or ():
        name, _, file = choice.partition("=")
        if not file:
            raise InputError(
                f"--design takes a survey and a data file as NAME=FILE, not {choice!r}"
            )
        survey = store.survey(name)
        designs[survey.id] = _design(survey, file)
    return designs


def _design(survey: Survey, file: str) -> Integers:
    import numpy as np

    from onebit.datafiles.columns import Wanted, length, read_all
    from onebit.datafiles.sources import Dialect, open_sources
    from onebit.randomiser import randomise

    if not survey.layout.public or not survey.features:
        raise InputError(f"the survey {survey.name!r} has no public x to assign")
    with open_sources([file], Dialect()) as sources:
        x = read_all(sources, [*map(Wanted.of, survey.features)])
    return randomise(survey, np.zeros(length(x)), x, np.random.default_rng()) >> 1


class _LogLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        message = terminal.printable(record.getMessage())
        return f"{format_time(record.created)} {record.levelname.lower()}: {message}"


@contextmanager
def _service_store(location: str) -> Iterator["Store"]:
    """A service's store, with its log going to standard error."""
    from ingest import Store

    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_LogLines())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with Store(location) as store:
            if not store.surveys():
                log.warning("%s has no surveys yet: register one with `onebit survey add`", store)
            yield store
    finally:
        log.removeHandler(handler)
