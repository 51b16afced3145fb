from collections import defaultdict
from contextlib import contextmanager

import numpy as np
import pytest
import pyvisa

from daq_simulator.visa import wiring

IMPATIENT_S = 1.0


class Lab:
    """The emulators of the next rig. Orders given ahead are carried out as each server starts."""

    def __init__(self):
        self.servers = {}
        self.orders = defaultdict(list)
        self.impatient = set()
        self.bench = None

    def inject(self, name, *faults):
        """Faults for "generator", "scope", or the meter "u" or "y", whose time-out is then kept short."""
        self.orders[name].append(lambda server: server.faults.extend(faults))
        self.impatient.add("generator" if name == "generator" else "driver")

    def alter(self, name, **attributes):
        self.orders[name].append(lambda server: vars(server.instrument).update(attributes))

    def instrument(self, name):
        return self.servers[name].instrument

    def output_from_now(self):
        """The plant's input over the next ten seconds."""
        return self.bench.clean(0, self.bench.now_s + np.linspace(0, 10, 1001))


@pytest.fixture(autouse=True)
def _off_the_network(monkeypatch):
    open_resource = pyvisa.ResourceManager.open_resource

    def refuse(*_):
        pytest.fail("list_resources may broadcast on the network")

    def open_local(manager, address, **options):
        if address.upper().startswith("TCPIP") and "::127.0.0.1::" not in address:
            pytest.fail(f"{address} is not an emulator")
        return open_resource(manager, address, **options)

    monkeypatch.setattr(pyvisa.ResourceManager, "list_resources", refuse)
    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", open_local)


@pytest.fixture
def lab(monkeypatch, tmp_path):
    lab, serve = Lab(), wiring.serve

    @contextmanager
    def watched(role, options, bench):
        with serve(role, options, bench) as (changes, servers):
            names = ["generator"] if role == "generator" else ["scope"] if len(servers) == 1 else ["u", "y", "y2"]
            lab.bench = bench
            for name, server in zip(names, servers, strict=False):
                lab.servers[name] = server
                for order in lab.orders[name]:
                    order(server)
            yield changes | ({"timeout_s": IMPATIENT_S} if role in lab.impatient else {}), servers

    monkeypatch.setattr(wiring, "serve", watched)
    monkeypatch.chdir(tmp_path)
    return lab
