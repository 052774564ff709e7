"""``skbattery watch --mqtt``, against a Mosquitto that the test starts on loopback."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from jinja2 import Template
from paho.mqtt import client as paho

from skbattery.cli._mqtt import PASSWORD_VARIABLE, Broker, Link
from skbattery.exceptions import DataError
from skbattery.io import LiveReader

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
PASSWORD = "correct-horse-7"
STATE, AVAILABILITY = "skbattery/battery/state", "skbattery/battery/availability"
needs_broker = pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is not installed")


def wait_for(condition, meanwhile=lambda: time.sleep(0.05)):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        meanwhile()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


class House:
    """A broker with a password, and a client that hears all and plays the BMS."""

    def __init__(self, stack):
        self.stack, self.port, self.heard = stack, free_port(), {}
        self.config = (
            f"user {getpass.getuser()}\npassword_file passwords\n"
            f"listener {self.port} 127.0.0.1\n"
        )
        words = "mosquitto_passwd", "-b", "-c", "passwords", "solar", PASSWORD
        subprocess.run(words, check=True)

    def run(self, *words, **options):
        process = subprocess.Popen(words, **options)
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def start(self):
        Path("broker.conf").write_text(self.config)
        self.broker, self.heard = self.run(MOSQUITTO, "-c", "broker.conf"), {}
        client = self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.username_pw_set("solar", PASSWORD)
        client.on_message = lambda _, __, x: self.heard.setdefault(x.topic, []).append(
            x.payload.decode()
        )

        def connects():
            with suppress(ConnectionError):
                return client.connect("127.0.0.1", self.port) == 0

        wait_for(connects)
        client.subscribe("#")
        client.loop_start()
        self.stack.callback(client.loop_stop)
        wait_for(client.is_connected)

    def stop(self):
        self.client.disconnect()
        self.broker.terminate()
        self.broker.wait()

    def last(self, topic):
        return self.heard.get(topic, [None])[-1]

    def answer(self, voltage, current):
        """Send a reading until there is a new answer."""
        self.heard.pop(STATE, None)

        def send():
            self.client.publish("bank/soc/total_voltage", voltage)
            self.client.publish("bank/soc/current", current)
            time.sleep(0.2)

        wait_for(lambda: self.last(STATE), send)
        return json.loads(self.last(STATE))


@pytest.fixture
def house(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    with ExitStack() as stack:
        yield House(stack)


@needs_broker
def test_the_one_command_outlives_a_restart_of_the_broker_and_a_kill(house):
    words = [
        *(sys.executable, "-m", "skbattery", "watch", "--chemistry", "lfp"),
        *("--capacity", "280", "--cells", "16", "--learn", "--state", "s.state"),
        *("--mqtt", f"solar@127.0.0.1:{house.port}", "--topic", "#"),
    ]
    log = house.stack.enter_context(Path("log").open("w"))  # noqa: SIM115
    house.start()
    for topic, stale in ("bank/soc/total_voltage", 44), ("bank/soc/current", 0):
        house.client.publish(topic, stale, qos=1, retain=True).wait_for_publish()
    gauge = house.run(*words, stdout=log, stderr=log)
    wait_for(lambda: house.last(AVAILABILITY) == "offline")
    answer = house.answer(56.5, 0)
    assert answer["soc"] > 0.95  # and not the empty battery that was retained
    assert house.last(AVAILABILITY) == "online"

    def sensors():
        topics = (x for x in list(house.heard) if x.startswith("homeassistant/sensor/"))
        return {x.split("/")[-2]: json.loads(house.last(x)) for x in topics}

    shown = {
        name: Template(config["value_template"]).render(value_json=answer)
        for name, config in sensors().items()
    }
    assert float(shown["soc"]) == pytest.approx(100 * answer["soc"], abs=0.06)
    assert shown["time_to_full"] == "None"
    assert sensors()["display_soc"]["device_class"] == "battery"
    assert {x["state_topic"] for x in sensors().values()} == {STATE}
    assert {x["availability_topic"] for x in sensors().values()} == {AVAILABILITY}

    house.stop()
    house.start()
    answer = house.answer(53.2, -5)
    assert len(sensors()) == len(shown)
    saved = Path("s.state").read_bytes()
    wait_for(
        lambda: Path("s.state").read_bytes() != saved, lambda: house.answer(53.2, -5)
    )
    assert PASSWORD not in Path(f"/proc/{gauge.pid}/cmdline").read_text()
    gauge.kill()
    wait_for(lambda: house.last(AVAILABILITY) == "offline")

    gauge = house.run(*words, stdout=log, stderr=log)
    resumed = house.answer(53.2, -5)  # alone, this voltage could mean almost any SOC
    assert resumed["soc"] == pytest.approx(answer["soc"], abs=0.05)
    assert resumed["soc_lower"] > 0.8
    gauge.terminate()
    wait_for(lambda: house.last(AVAILABILITY) == "offline")
    gauge.wait()
    said = Path("log").read_text()
    assert "the voltage from bank/soc/total_voltage" in said
    assert said.count("warning") == said.count("out of reach") == 1
    assert PASSWORD not in said + Path("s.state").read_text("latin-1") + str(
        house.heard
    )


def link_to(address, topic="bank/#", authority=None, max_age=360):
    broker = Broker.of(address, [topic], "battery", None, authority)
    return Link(broker, ["soc"], max_age)


def first_reading(link, send):
    """Send until a link is subscribed, and return the first reading that it gives."""
    link.client.on_subscribe = lambda *_: send()
    inputs = link.inputs(LiveReader())
    return next(values for _, read in inputs for _, values in read())


@needs_broker
def test_tls_and_a_wrong_password(house, monkeypatch):
    subject = "-subj", "/CN=broker", "-addext", "subjectAltName=IP:127.0.0.1"
    line = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem"
    subprocess.run([*line.split(), *subject], check=True, capture_output=True)
    house.config += f"listener {(port := free_port())} 127.0.0.1\n"
    house.config += "certfile cert.pem\nkeyfile key.pem\n"
    house.start()
    address = f"mqtts://solar@127.0.0.1:{port}"
    with pytest.raises(DataError, match=r"not trusted.*--mqtt-ca"), link_to(address):
        pass
    with link_to(address, authority=Path("cert.pem")) as link:
        found = first_reading(
            link,
            lambda: house.client.publish("bank/x", '{"voltage": 52, "current": 1}'),
        )
    assert found["voltage"] == 52
    monkeypatch.setenv(PASSWORD_VARIABLE, "wrong")
    with (
        pytest.raises(DataError, match="refuses the connection"),
        link_to(f"solar@127.0.0.1:{house.port}") as link,
    ):
        first_reading(link, lambda: None)


@needs_broker
def test_a_late_broker_a_victrons_keepalive_and_a_silent_source(house, capsys):
    address, reader = f"solar@127.0.0.1:{house.port}", LiveReader()
    with link_to(address, "N/0a1b/battery/#", max_age=0.3) as link:
        house.start()

        def until(condition):
            def step():
                while not link.events.empty():
                    link.events.get()()
                link._keep_up(reader)
                time.sleep(0.02)

            wait_for(condition, step)

        until(lambda: "R/0a1b/keepalive" in house.heard)
        until(lambda: "No message has come" in capsys.readouterr().err)
        link.publish("{}")
        until(lambda: house.heard[AVAILABILITY][-2:] == ["online", "offline"])
        config = "homeassistant/sensor/skbattery_battery/soc/config"
        del house.heard[config]
        house.client.publish("homeassistant/status", "online")
        until(lambda: config in house.heard)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (f"--mqtt solar:{PASSWORD}@127.0.0.1 --topic a", "Other users can read"),
        (f"--mqtt mqtts://solar:{PASSWORD}@127.0.0.1 --topic a", "Other users"),
        ("--mqtt http://127.0.0.1 --topic a", "HOST[:PORT]"),
        ("--mqtt 127.0.0.1", "needs the --topic"),
        ("--mqtt 127.0.0.1 --topic a/#/b", "needs the --topic"),
        ("--mqtt 127.0.0.1 --topic a --mqtt-ca none.pem", "is no certificate"),
        ("--mqtt 127.0.0.1 --topic a --name a/b", "--name"),
        ("--topic a", "go with --mqtt"),
        ("--chemistry lfp", "--capacity"),
        ("model.joblib --cells 4", "the one or the others"),
        ("--chemistry nicd --capacity 5", "--chemistry nicd is not known"),
    ],
)
def test_bad_flags_are_refused_before_any_connection(command, flags, said):
    done = command(f"watch {flags}")
    assert done.code == 1
    assert said in done.err and PASSWORD not in done.err
