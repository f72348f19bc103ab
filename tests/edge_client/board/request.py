"""Make one request with HttpTransport. Arguments: the URL, a file of options, what to ask."""

import json
import os
import sys

from edge_client.http import HttpTransport

url, path, action = sys.argv[1:]
with open(path) as file:
    options = json.load(file)
before, found = len(os.listdir("/dev/fd")), {"error": None}
try:
    transport = HttpTransport(url, **options)
    if action == "post":
        transport(b"frame")
    else:
        found["id"] = transport.survey(action).id.hex()
except (OSError, ValueError) as error:
    kind = type(error)
    plain = isinstance(error, OSError) and kind.__name__.endswith("Error")
    found = {"error": "OSError" if plain else kind.__name__, "message": str(error)}
assert len(os.listdir("/dev/fd")) == before, "a socket was left open"
print(json.dumps(found))
