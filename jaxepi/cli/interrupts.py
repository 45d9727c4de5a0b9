"""End the program soon after Ctrl-C, even while XLA compiles or runs and Python cannot act."""

import os
import signal
import socket
import sys
import threading
import time

from jaxepi.errors import INTERRUPTED
from jaxepi.results.writing import unfinished

_GRACE_SECONDS = 0.7
_SHOW_CURSOR = b"\x1b[?25h"  # A progress bar hides it.


def end_on_interrupt() -> None:
    """Python notes a signal on a socket at once, where another thread can see it."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())

    def watch() -> None:
        with reader, writer:
            while signal.SIGINT not in reader.recv(64):
                pass
            time.sleep(_GRACE_SECONDS)
            for scratch in list(unfinished):
                scratch.unlink(missing_ok=True)
            os.write(2, _SHOW_CURSOR * sys.stderr.isatty() + b"\n")
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
