"""Apache Kafka as one KRaft node on loopback, from the jars on Maven Central."""

import base64
import os
import shutil
import subprocess
import tempfile
import uuid
from pathlib import Path

from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from tests.services import certificates
from tests.services.processes import Process, free_port, wait_until
from tests.services.programs import Missing, program

VERSION = "4.1.0"
USER, PASSWORD = "onebit", "kafka-test-password"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "onebit"
_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>onebit</groupId><artifactId>test-broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""


def jars():
    """The folder of the broker's jars, fetched the first time."""
    folder = CACHE / f"kafka-{VERSION}"
    if folder.is_dir():
        return folder
    maven = program("mvn")
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as work:
        (Path(work) / "pom.xml").write_text(_POM)
        command = [maven, "-q", "-B", "dependency:copy-dependencies", "-DoutputDirectory=jars"]
        done = subprocess.run(command, cwd=work, capture_output=True, text=True)
        if done.returncode:
            raise Missing(
                f"Maven could not fetch Kafka {VERSION}; with a network, run "
                f"`python -m tests.services.install`: {done.stdout[-400:]}"
            )
        try:
            (Path(work) / "jars").rename(folder)
        except OSError:
            if not folder.is_dir():  # Or else another process fetched them first.
                raise
    return folder


def java_command(*, quick_start=True):
    """Java with the broker's jars, up to the name of a class. A quick start costs later speed."""
    quick = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"] if quick_start else []
    return [program("java"), "-cp", f"{jars()}/*", "-Xmx512m", *quick]


class Kafka(Process):
    """`hosts` is plain; `sasl_hosts` is SASL over TLS; `mutual_hosts` is mutual TLS."""

    def __init__(self, *, quick_start=True):
        java = java_command(quick_start=quick_start)
        self.folder = Path(tempfile.mkdtemp(prefix="onebit-kafka-"))
        self.certificates = certificates.make(self.folder)
        self.hosts, self.sasl_hosts, self.mutual_hosts, controller = (
            f"127.0.0.1:{free_port()}" for _ in range(4)
        )
        properties = self.folder / "server.properties"
        properties.write_text(self._properties(controller))
        cluster = base64.urlsafe_b64encode(b"\0" + os.urandom(15)).decode().rstrip("=")
        scram = f"SCRAM-SHA-512=[name={USER},password={PASSWORD}]"
        formatting = ["kafka.tools.StorageTool", "format", "-t", cluster, "-c", properties]
        subprocess.run([*java, *formatting, "--add-scram", scram], check=True, capture_output=True)
        super().__init__([*java, "kafka.Kafka", properties], self.folder / "broker.log")

    def _properties(self, controller):
        listeners = f"PLAIN://{self.hosts},SASL://{self.sasl_hosts},MUTUAL://{self.mutual_hosts}"
        module = "org.apache.kafka.common.security"
        return f"""
            process.roles=broker,controller
            node.id=1
            controller.quorum.voters=1@{controller}
            controller.listener.names=CONTROLLER
            inter.broker.listener.name=PLAIN
            listeners={listeners},CONTROLLER://{controller}
            advertised.listeners={listeners}
            listener.security.protocol.map=\\
                PLAIN:PLAINTEXT,SASL:SASL_SSL,MUTUAL:SSL,CONTROLLER:PLAINTEXT
            ssl.keystore.type=PEM
            ssl.keystore.location={self.certificates.key_and_cert}
            ssl.truststore.type=PEM
            ssl.truststore.location={self.certificates.ca}
            listener.name.mutual.ssl.client.auth=required
            sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-512
            listener.name.sasl.plain.sasl.jaas.config=\\
                {module}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";
            listener.name.sasl.scram-sha-512.sasl.jaas.config=\\
                {module}.scram.ScramLoginModule required;
            log.dirs={self.folder}/data
            auto.create.topics.enable=false
            offsets.topic.replication.factor=1
            offsets.topic.num.partitions=1
            transaction.state.log.replication.factor=1
            transaction.state.log.min.isr=1
            transaction.state.log.num.partitions=1
            group.initial.rebalance.delay.ms=0
            group.min.session.timeout.ms=2000
            broker.heartbeat.interval.ms=500
            broker.session.timeout.ms=4000
            log.cleaner.dedupe.buffer.size=8000000
        """

    def ready(self):
        return "Kafka Server started" in self.output()

    def close(self):
        self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)

    def config(self, **more):
        """Settings for a confluent-kafka client."""
        return {"bootstrap.servers": self.hosts, "log_level": 0} | {
            key.replace("_", "."): value for key, value in more.items()
        }

    def create_topic(self, name=None, partitions=1):
        """Make a topic, by default under a name of its own, and give the name."""
        name = name or f"test-{uuid.uuid4().hex}"
        admin = AdminClient(self.config())
        admin.create_topics([NewTopic(name, partitions, 1)])[name].result(30)
        wait_until(lambda: self._has_leaders(name, partitions), what=f"the topic {name}")
        return name

    def delete_topic(self, name):
        admin = AdminClient(self.config())
        admin.delete_topics([name])[name].result(30)

    def delete_records(self, topic, before):
        """Do to partition 0 what retention would."""
        admin = AdminClient(self.config())
        for done in admin.delete_records([TopicPartition(topic, 0, before)]).values():
            done.result(30)

    def produce(self, topic, payloads, *, config=None, **options):
        """Write one record for each payload, with librdkafka."""
        failures = []
        settings = self.config(delivery_report_only_error=True) | (config or {})
        producer = Producer(settings | {"on_delivery": lambda error, _: failures.append(error)})
        for payload in payloads:
            while True:
                try:
                    producer.produce(topic, payload, **options)
                    break
                except BufferError:
                    producer.poll(0.05)
        assert producer.flush(60) == 0
        assert not failures

    def end_offsets(self, topic, partitions):
        consumer = Consumer(self.config(group_id="offsets"))
        try:
            return [
                consumer.get_watermark_offsets(TopicPartition(topic, partition), timeout=10)[1]
                for partition in range(partitions)
            ]
        finally:
            consumer.close()

    def _has_leaders(self, topic, partitions):
        try:
            return self.end_offsets(topic, partitions)
        except KafkaException:
            return False
