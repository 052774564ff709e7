"""Take readings from an MQTT broker, and publish the answers there."""

import os
import queue
import re
import ssl
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from math import inf
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from ..exceptions import DataError
from ._home_assistant import PREFIX, STATUS, discovery
from ._messages import say

try:
    from paho.mqtt import client as paho
except ImportError as error:
    raise ImportError(
        '--mqtt needs paho-mqtt. Install it with: pip install "skbattery[mqtt]"'
    ) from error

PASSWORD_VARIABLE = "SKBATTERY_MQTT_PASSWORD"

_OURS = "skbattery"  # the first level of the topics that are published
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MOST_WAITING = 20_000  # messages
_MOST_BYTES = 2**18 + 1  # of a payload; the reader refuses as much
_LONGEST_RETRY = 30  # s
_BEAT = 30.0  # s; a Victron GX stops sending 60 s after it was last asked
_SETTLING = 1.0  # s for which the first messages wait, until all the topics are known
_PATIENCE = 60.0  # s for a first reading, before it is said what has come instead
_ONLY_CHANGES = '{"keepalive-options": ["suppress-republish"]}'
_HOW_TO_LOG_IN = (
    f"Give --mqtt USER@HOST, and the password in {PASSWORD_VARIABLE} or "
    "--mqtt-password-file."
)


@dataclass(frozen=True)
class Broker:
    """Where to connect, and what to read and write there."""

    host: str
    port: int
    user: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None
    topics: list[str]
    name: str

    @classmethod
    def of(
        cls,
        address: str,
        topics: list[str],
        name: str,
        password_file: Path | None,
        authority: Path | None,
    ) -> Self:
        """Check the flags. No error repeats the address, which may hold a password."""
        if ":" in address.rpartition("://")[2].rpartition("@")[0]:
            raise DataError(
                f"Other users can read a password in --mqtt. {_HOW_TO_LOG_IN}"
            )
        scheme = "mqtts" if authority else "mqtt"
        try:
            url = urlsplit(address if "://" in address else f"{scheme}://{address}")
            host, port = url.hostname, url.port or _PORTS[url.scheme]
        except (ValueError, KeyError):
            host = None
        if not host or url.scheme not in _PORTS or url.path.strip("/"):
            raise DataError("--mqtt takes [mqtts://][USER@]HOST[:PORT].")
        if authority and url.scheme != "mqtts":
            raise DataError("--mqtt-ca is for TLS. Begin --mqtt with mqtts://.")
        if not topics or not all(map(_is_filter, topics)):
            raise DataError(
                "--mqtt needs the --topic of the readings, such as 'bms/#'. A + or a "
                "last # stands for a whole level."
            )
        if not re.fullmatch(r"[\w-]+", name, re.ASCII):
            raise DataError("--name may hold only letters, digits, _ and -.")
        password = os.environ.get(PASSWORD_VARIABLE)
        if password_file:
            password = password_file.read_text("utf-8").rstrip("\r\n")
        if password and not url.username:
            raise DataError(f"There is a password, but no user. {_HOW_TO_LOG_IN}")
        user = url.username and unquote(url.username)
        tls = _tls_context(authority) if url.scheme == "mqtts" else None
        return cls(host, port, user, password, tls, topics, name)

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def _is_filter(topic: str) -> bool:
    levels = topic.removesuffix("/#").split("/")
    return topic == "#" or bool(
        topic and all(x == "+" or not re.search("[+#]", x) for x in levels)
    )


def _tls_context(authority: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise DataError(
            f"--mqtt-ca {authority} is no certificate ({error.strerror}). Name the PEM "
            "file of the authority that signed the broker's."
        ) from None


class Link:
    """A connection that is made again whenever it is lost.

    paho's thread only queues what happens, so all else is done in the caller's.
    """

    def __init__(self, broker: Broker, answers: list[str], max_age: float) -> None:
        self.broker, self.max_age = broker, max_age
        self.state = f"{_OURS}/{broker.name}/state"
        self.availability = f"{_OURS}/{broker.name}/availability"
        self.sensors = discovery(
            broker.name, self.state, self.availability, answers, max_age
        )
        self.events: queue.Queue[Callable[[], Any]] = queue.Queue()
        self.is_down = self.has_connected = self.is_online = self.is_news = False
        self.told: dict[str, str] = {}  # the topics that were said to be read
        self.answered, self.connected, self.beaten = -inf, inf, -inf
        self.portals = {x[1] for x in map(_portal, broker.topics) if x}
        self.n_beats = self.n_retained = 0

        # With one name for all its connections, a new one ends a dead one at once.
        client = self.client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, f"{_OURS}-{uuid.uuid4().hex[:12]}"
        )
        if broker.user:
            client.username_pw_set(broker.user, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        client.will_set(self.availability, "offline", retain=True)
        client.reconnect_delay_set(1, _LONGEST_RETRY)
        client.on_connect = lambda *x: self.events.put(partial(self._connect, x[3]))
        client.on_disconnect = lambda *x: self.events.put(self._lose)
        client.on_subscribe = lambda *x: self.events.put(partial(self._check, x[3]))
        client.on_message = self._queue

    def __enter__(self) -> Self:
        try:
            self.client.connect(self.broker.host, self.broker.port)
        except ssl.SSLCertVerificationError as error:
            raise DataError(
                f"The certificate of {self.broker} is not trusted "
                f"({error.verify_message}). Name its authority's with --mqtt-ca."
            ) from None
        except OSError as error:  # at boot, the broker may come up after us
            self._lose(error.strerror or str(error))
            self.client.connect_async(self.broker.host, self.broker.port)
        self.client.loop_start()
        return self

    def __exit__(self, *_: Any) -> None:
        with suppress(RuntimeError, ValueError):  # or else the will says it
            self._announce(False).wait_for_publish(2)
        self.client.disconnect()
        self.client.loop_stop()

    def inputs(self, reader: Any) -> Iterator[tuple[str, Callable[[], list[Any]]]]:
        """Yield the name of each message, and what has a ``LiveReader`` take it."""
        waiting: list[tuple[str, bytes, float]] = []
        settled = inf
        while True:
            with suppress(queue.Empty):
                if message := self.events.get(timeout=_SETTLING / 2)():
                    waiting.append(message)
                    settled = min(settled, time.monotonic() + _SETTLING)
                    if time.monotonic() < settled:
                        reader.expect(*message[:2])
            if time.monotonic() >= settled:
                for each in waiting:
                    yield f"A message on {each[0]}", partial(reader.receive, *each)
                waiting.clear()
            self._keep_up(reader)

    def publish(self, answer: str) -> None:
        """Send an answer. It is not retained, or it would later pass for a new one."""
        self.answered, self.is_news = time.monotonic(), True
        if not self.is_online:
            self._announce(True)
        self.client.publish(self.state, answer)

    def _queue(self, _: Any, __: Any, message: Any) -> None:
        with suppress(UnicodeError):
            parts = message.topic, message.payload[:_MOST_BYTES], time.time()
            if self.events.qsize() < _MOST_WAITING:
                self.events.put(partial(self._receive, parts, message.retain))

    def _receive(self, parts: tuple[str, bytes, float], is_retained: bool) -> Any:
        topic, payload, _ = parts
        if topic == STATUS and payload == b"online" and not is_retained:
            self._describe()
        if (portal := _portal(topic)) and not self.portals:
            self.portals, self.beaten = {portal[1]}, -inf
        is_config = topic.startswith(f"{PREFIX}/") and topic.endswith("/config")
        is_answer = re.fullmatch(f"{_OURS}/[^/]+/(state|availability)", topic)
        if is_config or is_answer or topic == STATUS:
            return None
        self.n_retained += is_retained  # it may be of any age
        return None if is_retained else parts

    def _connect(self, reason: Any) -> None:
        if reason.is_failure:
            if not self.has_connected and reason != "Server unavailable":
                raise DataError(
                    f"{self.broker} refuses the connection ({reason}). {_HOW_TO_LOG_IN}"
                )
            self._lose(str(reason))
            return
        say(f"Connected to {self.broker}.")
        self.is_down, self.has_connected = False, True
        self.connected, self.beaten, self.n_beats = time.monotonic(), -inf, 0
        self.client.subscribe([(x, 0) for x in (*self.broker.topics, STATUS)])
        self._describe()

    def _check(self, reasons: list[Any]) -> None:
        for topic, reason in zip(self.broker.topics, reasons, strict=False):
            if reason.is_failure:
                say(f"warning: {self.broker} does not let this user read {topic}.")

    def _lose(self, reason: str = "the connection ended") -> None:
        if not self.is_down:
            hint = (
                "" if self.has_connected else " Check the port, and mqtts:// for TLS."
            )
            say(f"warning: {self.broker} is out of reach ({reason}). Trying on.{hint}")
        self.is_down = True

    def _describe(self) -> None:
        for topic, config in self.sensors.items():
            self.client.publish(topic, config, retain=True)
        self._announce(self.is_online)

    def _announce(self, is_online: bool) -> Any:
        self.is_online, word = is_online, "online" if is_online else "offline"
        return self.client.publish(self.availability, word, retain=True)

    def _keep_up(self, reader: Any) -> None:
        """Do what is due by the clock, and say which topics are read."""
        now = time.monotonic()
        if self.is_online and now - self.answered > self.max_age:
            say(f"warning: No reading has come for {self.max_age:g} s.")
            self._announce(False)
        if now - self.beaten > _BEAT:
            # The will of a connection that a power cut ended may come late.
            self._announce(self.is_online)
            for portal in self.portals:
                asked = _ONLY_CHANGES if self.n_beats % 4 else ""
                self.client.publish(f"R/{portal}/keepalive", asked)
            self.beaten, self.n_beats = now, self.n_beats + 1
        if self.is_news and (sources := reader.sources()) != self.told:
            found = (f"the {x} from {topic}" for x, topic in sources.items())
            say(f"Reading {', '.join(found)}. Publishing to {self.state}.")
            self.told = sources
        self.is_news = False
        if not self.told and now - self.connected > min(_PATIENCE, self.max_age):
            self.connected = inf
            old = f" {self.n_retained} retained one(s), of unknown age, were left out."
            say(
                f"warning: {reader.no_current()}"
                if reader.heard
                else f"warning: No message has come on {', '.join(self.broker.topics)} "
                f"yet. Check --topic.{old * bool(self.n_retained)}"
            )


def _portal(topic: str) -> re.Match[str] | None:
    """Match a Victron GX's topic, whose second level names the device."""
    return re.match(r"N/(\w+)/", topic)
