"""On the path of the workers that tests start, so that their pool processes know the scripted job."""

import sys

if any("spawn_main" in part for part in sys.orig_argv):
    from tests.worker import script

    script.install()
