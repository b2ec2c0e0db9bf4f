"""A container's health check: exits with 0 if a worker on this host holds a current lease."""

import socket
import sys
from contextlib import closing

from netsid_worker.errors import UnavailableError
from netsid_worker.settings import Settings
from netsid_worker.store import Store

if __name__ == "__main__":
    with closing(Store(Settings())) as store:
        try:
            hosts = {id.partition("@")[2] for id in store.steps.live_workers()}
        except UnavailableError as error:
            sys.exit(error.message)
    sys.exit(0 if socket.gethostname() in hosts else "No worker of this host holds a lease.")
