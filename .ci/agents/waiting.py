import time

from conftest import PATIENCE_SECONDS


def wait_for(what, probe):
    """Polls until `probe` gives something true. A table that is not there yet fails its query, which counts as no."""
    deadline, last = time.monotonic() + PATIENCE_SECONDS, None
    while time.monotonic() < deadline:
        try:
            if last := probe():
                return last
        except (AssertionError, OSError) as fault:
            last = fault
        time.sleep(0.1)
    raise AssertionError(f"gave up waiting for {what}: {last}")
