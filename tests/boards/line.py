"""A pseudo-terminal with a simulated device behind it, and faults on the line between them."""

import os
import re
import select
import signal
import subprocess
import threading
import time
import tty

_FRAME = re.compile(rb"[^\x7e]*\x7e+[^\x7e]+\x7e")


def flip(frame, line):
    middle = len(frame) // 2
    return frame[:middle] + bytes([frame[middle] ^ 0x10]) + frame[middle + 1 :]


def lose_a_byte(frame, line):
    return frame[:3] + frame[4:]


def repeat_a_byte(frame, line):
    return frame[:4] + frame[3:]


def split(frame, line):
    return frame[:8] + b"\x7e" + frame[8:]


def lose_the_end(frame, line):
    return frame[:-3]


def lose_all(frame, line):
    return b""


def twice(frame, line):
    return frame + frame


def after_noise(frame, line):
    return b"boot: \x00\xff\x7d\x7e\x7d" + frame


def power_cycle(frame, line):
    line.to_device(frame[: len(frame) // 2])
    line.restart()
    return frame[len(frame) // 2 :]


def press_reset(frame, line):
    line.to_device(frame[: len(frame) // 2])
    line.process.send_signal(signal.SIGUSR1)
    time.sleep(0.3)
    return frame[len(frame) // 2 :]


class Line:
    """Runs `command` as the device. `port` is the name of the terminal.

    `requests` and `replies` map the number of an exchange, from 0, to a fault that strikes its
    first frame. A function in their place strikes every frame.
    """

    def __init__(self, command, requests=None, replies=None):
        self.command = list(map(str, command))
        self.inject(requests, replies)
        self.master, self.slave = os.openpty()
        tty.setraw(self.slave)
        self.port, self.stopping = os.ttyname(self.slave), False
        self.thread = threading.Thread(target=self._relay)

    def __enter__(self):
        self._start()
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.stopping = True
        self.thread.join()
        self._stop()
        os.close(self.slave)
        self.unplug()

    def inject(self, requests=None, replies=None):
        self.faults = [f if callable(f) else dict(f or {}) for f in (requests, replies)]
        self.exchanges, self.injected, self.last_request = 0, 0, None

    def unplug(self):
        self.stopping = True
        if self.master is not None:
            os.close(self.master)
        self.master = None

    def restart(self):
        self._stop()
        self._start()

    def to_device(self, data):
        self.process.stdin.write(data)

    def _start(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(self.command, bufsize=0, **pipes)
        self.pending = [b"", b""]

    def _stop(self):
        self.process.kill()
        self.process.communicate()

    def _relay(self):
        while not self.stopping:
            ends = [self.master, self.process.stdout.fileno()]
            for end in select.select(ends, [], [], 0.02)[0][:1]:
                side = ends.index(end)
                if not (data := os.read(end, 1 << 16)):
                    return
                self.pending[side] += data
                while found := _FRAME.match(self.pending[side]):
                    self.pending[side] = self.pending[side][found.end() :]
                    self._pass_on(side, found.group())

    def _pass_on(self, side, frame):
        faults = self.faults[side]
        if not side and frame != self.last_request:
            self.exchanges, self.last_request = self.exchanges + 1, frame
        if fault := faults if callable(faults) else faults.pop(self.exchanges - 1, None):
            frame, self.injected = fault(frame, self), self.injected + 1
        if not side:
            self.to_device(frame)
        elif self.master is not None:
            os.write(self.master, frame)
