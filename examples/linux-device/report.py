"""Answer the survey `machine-load` from a Linux machine. Run it as often as you like, from cron:

    ONEBIT_TOKEN=... python report.py https://gateway.example.com /var/lib/machine-load

The survey's period decides how often an answer is given, and the limits below cap what it costs.
"""

import argparse
import os
import sys
from pathlib import Path

from edge_client import AlreadyAnswered, Device, ManifestError, Refused
from edge_client.http import HttpTransport

YEAR = 365 * 86_400


def warn(problem):
    print(problem, file=sys.stderr)


def main():
    parser = argparse.ArgumentParser(description="Answer the survey machine-load.")
    parser.add_argument("gateway", help="the gateway's URL")
    parser.add_argument("state", help="a folder that lasts: it holds what has been spent")
    parser.add_argument("--survey-id", help="answer only this version of the survey")
    parser.add_argument("--ca", type=Path, help="trust this certificate, not the system's")
    options = parser.parse_args()
    try:
        ca = options.ca.read_bytes() if options.ca else None
        http = HttpTransport(options.gateway, os.environ.get("ONEBIT_TOKEN"), ca=ca)
        device = Device(
            options.state, max_epsilon=1, budget=53, renew_every=YEAR, pinned=options.survey_id
        )
    except (OSError, ValueError) as error:
        parser.error(str(error))

    status, cores = 0, os.cpu_count() or 1
    try:
        device.record(http.survey("machine-load"), os.getloadavg()[2] / cores, {"cores": cores})
    except AlreadyAnswered:
        pass
    except (OSError, ManifestError, Refused) as error:
        warn(f"no answer: {error}")
        status = 1
    try:
        print(f"frames sent: {device.flush(http, on_rejected=warn)}; ε left: {device.remaining:g}")
    except (OSError, Refused) as error:
        warn(f"not sent: {error}")
        status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
