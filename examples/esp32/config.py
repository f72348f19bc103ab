"""Your network and your gateway. Edit this before you copy it to the board."""

WIFI_NAME = "workshop"
WIFI_PASSWORD = "change me"
GATEWAY = "https://gateway.example.com"
TOKEN = "change me"
CA_FILE = "ca.pem"  # The authority that signed the gateway's certificate.
