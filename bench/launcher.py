"""Run a command, and write its wall seconds, peak bytes and exit code to a file.

    python -S launcher.py REPORT TIMEOUT COMMAND...

A child's peak memory starts at its parent's, so the measuring is left to this small process.
"""

import os
import signal
import sys
import time

report, timeout, *command = sys.argv[1:]
began = time.perf_counter()
child = os.posix_spawnp(command[0], command, os.environ)
signal.signal(signal.SIGALRM, lambda *_: os.kill(child, signal.SIGKILL))
signal.setitimer(signal.ITIMER_REAL, float(timeout))
_, status, usage = os.wait4(child, 0)
seconds = time.perf_counter() - began
signal.setitimer(signal.ITIMER_REAL, 0)
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
with open(report, "w") as file:
    print(seconds, peak, os.waitstatus_to_exitcode(status), file=file)
