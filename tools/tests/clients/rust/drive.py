"""Lends a node to the program beside this file. Only scripts/test-rust-client, which builds it, runs this."""

import os
import subprocess


def test_the_rust_client(node, database):
    subprocess.run([os.environ["TIDEMILL_RUST_CLIENT"], node.dsn(database)], check=True, timeout=120)
