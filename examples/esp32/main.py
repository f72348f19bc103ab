"""An ESP32 with a DHT22 on pin 4: wake, answer if an answer is due, send, and sleep again.

Beside this file the board needs config.py, ca.pem, the edge client, and the survey's manifest as
survey.json. A manifest in the firmware pins the board: it never sees another survey.
"""

import time

import config
import dht
import machine
import network
import ntptime

from edge_client import Device, Refused, Survey
from edge_client.http import HttpTransport

SLEEP_SECONDS = 6 * 3600


def read_file(name):
    with open(name, "rb") as file:
        return file.read()


def go_online():
    """Turn the radio on, and try to set the clock. Returns whether there is a network."""
    wifi = network.WLAN(network.STA_IF)
    wifi.active(True)  # Before any answer: with its radio off, an ESP32's os.urandom is weak.
    try:
        wifi.connect(config.WIFI_NAME, config.WIFI_PASSWORD)
        for _ in range(40):
            if wifi.isconnected():
                ntptime.settime()  # Periods and certificates both need the time.
                break
            time.sleep(0.5)
    except OSError as error:
        print("offline or without the time:", error)
    return wifi.isconnected()


def read_sensor():
    """Humidity and temperature. A failed reading is still answered: silence would give it away."""
    sensor = dht.DHT22(machine.Pin(4))
    try:
        sensor.measure()
    except Exception:  # The driver raises a plain Exception for a bad checksum.
        return None, None
    return sensor.humidity(), sensor.temperature()


def main():
    online = go_online()
    device = Device("onebit", max_epsilon=1, budget=24, private=["temperature"])
    humidity, temperature = read_sensor()
    try:
        device.record(Survey(read_file("survey.json")), humidity, {"temperature": temperature})
    except Refused as reason:
        print("no answer:", reason)
    if online and device.pending:
        http = HttpTransport(config.GATEWAY, config.TOKEN, ca=read_file(config.CA_FILE))
        print("frames sent:", device.flush(http, on_rejected=print))


try:
    main()
except (OSError, Refused) as error:
    print("will try again:", error)
machine.deepsleep(SLEEP_SECONDS * 1000)
