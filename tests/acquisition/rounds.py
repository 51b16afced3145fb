"""Playing given rounds into one file, with no planner."""

import threading

from daq_sampler.data.rounds import Intent
from daq_sampler.jobs.rig.capture import Capture
from daq_sampler.jobs.rig.rounds import RoundPlayer
from daq_sampler.jobs.rig.snapshot import Progress
from tests.support import quick_config

INTENT, PROGRESS = Intent("Testing.", False, ()), Progress(1, "Testing.", 0.0, None, ())


def player_at(path, count=0, stop=None, emulate=False, **options):
    capture = Capture(path, stop or threading.Event(), dry_run=False, emulate=emulate, realtime=False)
    options = {"overwrite": False, "on_update": None, "approve": None} | options
    return RoundPlayer(quick_config(), capture, count, **options)
