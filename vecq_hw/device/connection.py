"""The host's end of the serial protocol: one request at a time, repeated until it is answered."""

from __future__ import annotations

import contextlib
import math
import os
import random
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from vecq_hw import ir
from vecq_hw._files import StrPath
from vecq_hw.device import protocol
from vecq_hw.device.digest import digest_of
from vecq_hw.device.protocol import Reply
from vecq_hw.errors import VecQError
from vecq_hw.ir import Array

DEFAULT_TIMEOUT = 2.0
ATTEMPTS = 6
#: The longest that one read blocks, and the silence after damage that ends an attempt early.
#: The latter doubles with each attempt, or else requests could keep running into refusals.
_POLL_SECONDS, _QUIET_SECONDS = 0.02, 0.1

_SILENT, _UNREADABLE, _REFUSED = "silence", "unreadable replies", "refusals"
_ADVICE = {
    _SILENT: "Check that the device is programmed and on this port, and that it uses {baud} baud "
    "(--baud). If it needs over {timeout:g} s for a sample, raise --timeout.",
    _UNREADABLE: "Check that the device runs a vecq-hw project at {baud} baud (--baud), that it "
    "does not keep restarting, and the cable.",
    _REFUSED: "The requests reach it damaged. Check the cable, or use a lower baud rate at both "
    "ends.",
}


class DeviceError(VecQError):
    """A device cannot be reached, does not answer, or holds another model."""


@dataclass(frozen=True)
class DeviceFigures:
    """What a device reported. `cycles` has an entry for each sample, which is 0 if not counted."""

    port: str
    digest: str
    cycles: tuple[int, ...]
    retries: int

    def rows(self) -> list[tuple[str, object]]:
        """Labels and values for a table."""
        least, most = min(self.cycles, default=0), max(self.cycles, default=0)
        cycles = f"{least:,}" + (f" to {most:,}" if most > least else "")
        return [
            ("Device", f"{self.port}, digest {self.digest}"),
            ("Cycles per sample", cycles if most else "not counted"),
            ("Requests sent again", self.retries),
        ]


class Device:
    """A serial port with a generated bitstream or firmware behind it.

    `simulate` and `verify` take one as `port`. They also take the port's name, for the defaults.

    Args:
        port: Such as "/dev/ttyUSB0" or "COM3", or one of pyserial's URLs.
        baud: The rate that the device was built for.
        timeout: The seconds to wait for each reply, beyond the time that its bytes take.

    Attributes:
        cycles: The device's own count for each sample so far; 0 where it has no counter.
        retries: How many requests had to be sent again.

    Raises:
        DeviceError: The port cannot be opened, or a setting is out of range.

    Example:
        >>> device = Device("loop://", baud=1_000_000)  # for a board, such as "/dev/ttyUSB0"
        >>> y = vecq_hw.simulate(graph, x, port=device)  # doctest: +SKIP
        >>> device.close()
    """

    def __init__(
        self, port: StrPath, *, baud: int = protocol.DEFAULT_BAUD, timeout: float = DEFAULT_TIMEOUT
    ) -> None:
        if type(baud) is not int or not 0 < baud < 2**31:
            raise DeviceError(f"The baud rate must be a positive whole number, and is {baud!r}.")
        if not isinstance(timeout, int | float) or not 0 < timeout < math.inf:
            raise DeviceError(f"The time-out must be some positive seconds, and is {timeout!r}.")
        if not isinstance(port, str | os.PathLike):
            raise DeviceError(f"A port is named like '/dev/ttyUSB0' or 'COM3', not {port!r}.")
        self.port, self.baud, self.timeout = os.fspath(port), baud, float(timeout)
        self.cycles: list[int] = []
        self.retries = 0
        self._digest, self._unread = b"", b""
        # A reply to an earlier process may still be on its way.
        self._tag = random.SystemRandom().randrange(256)
        #: Requests under the last tag whose time ran out. A slow device may yet answer each.
        self._overdue = 0
        import serial  # here, since generating a project needs this package but no port

        try:
            self._line = serial.serial_for_url(
                self.port, baud, timeout=_POLL_SECONDS, exclusive=True
            )
        except Exception as error:  # drivers and URL handlers each raise their own
            raise DeviceError(f"Cannot open {self.port}: {_why_closed(error)}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the port."""
        self._line.close()

    def figures(self, samples: slice = slice(None)) -> DeviceFigures:
        """What the device has reported so far.

        Args:
            samples: Those whose cycles are wanted, counted since the port was opened.

        Returns:
            The port, the model's digest, the cycles of each sample, and the number of retries.

        Example:
            >>> with Device("loop://") as device:
            ...     device.figures().retries
            0
        """
        return DeviceFigures(
            self.port, self._digest.hex(), tuple(self.cycles[samples]), self.retries
        )

    def runner(
        self, graph: ir.Graph, progress: Callable[[int], None] | None = None
    ) -> Callable[[Sequence[Array]], list[Array]]:
        """The function from input codes to output codes, once the device shows it holds `graph`."""
        digest, size = digest_of(graph), protocol.line_bytes(*graph.outputs)
        self._exchange(protocol.IDENTIFY, b"", 0, digest)

        def run(codes: Sequence[Array]) -> list[Array]:
            outputs = [np.empty((len(codes[0]), *y.shape), np.int64) for y in graph.outputs]
            for i, sample in enumerate(zip(*codes, strict=True)):
                payload = protocol.pack(graph.inputs, sample)
                reply = self._exchange(protocol.RUN, payload, size, digest)
                results = protocol.unpack(graph.outputs, reply.payload)
                for output, result in zip(outputs, results, strict=True):
                    output[i] = result
                self.cycles.append(reply.cycles)
                if progress:
                    progress(1)
            return outputs

        return run

    def _exchange(self, command: int, payload: bytes, size: int, digest: bytes) -> Reply:
        """The reply of `size` bytes. Every attempt has one tag, so that a late reply counts."""
        from serial import SerialTimeoutException

        self._tag = (self._tag + 1) % 256
        frame = protocol.request(command, self._tag, payload)
        wanted = protocol.DONE if command == protocol.RUN else protocol.IDENTIFIED
        failures: Counter[str] = Counter()
        for attempt in range(ATTEMPTS):
            self.retries += bool(attempt)
            try:
                outcome = self._attempt(frame, wanted, size, digest, _QUIET_SECONDS * 2**attempt)
            except SerialTimeoutException:
                outcome = _SILENT
            except OSError as error:
                raise DeviceError(f"Lost {self.port}: {error}. Check the cable.") from None
            if isinstance(outcome, Reply):
                self._overdue = failures[_SILENT]
                return outcome
            failures[outcome] += 1
        cause = failures.most_common(1)[0][0]
        when = f" after {len(self.cycles):,} samples" if self.cycles else ""
        raise DeviceError(
            f"No answer from {self.port}{when}: {ATTEMPTS} attempts met with {cause}. "
            + _ADVICE[cause].format(baud=self.baud, timeout=self.timeout)
        )

    def _attempt(
        self, frame: bytes, wanted: int, size: int, digest: bytes, quiet: float
    ) -> Reply | str:
        """The reply, or what came in its place."""
        longest = 2 * (size + 32)  # if every byte is escaped
        sending, receiving = (n * protocol.BITS_A_BYTE / self.baud for n in (len(frame), longest))
        allowed = self.timeout + sending + receiving
        if (self._line.write_timeout or 0) < allowed:
            with contextlib.suppress(NotImplementedError):  # as over RFC 2217
                self._line.write_timeout = 2 * allowed
        start, outcome = time.monotonic(), _SILENT
        self._line.write(frame)
        deadline, heard = start + allowed, start
        while (now := time.monotonic()) < deadline:
            # After damage, a request that is sent into a quiet line is not lost in its turn.
            if outcome != _SILENT and now > max(heard, start + sending) + quiet:
                break
            if not (data := self._line.read(max(1, self._line.in_waiting))):
                continue
            heard = time.monotonic()
            *frames, rest = (self._unread + data).split(protocol.FLAG)
            self._unread = rest[-longest:]
            for reply in map(protocol.parse_reply, filter(None, frames)):
                if reply is None:
                    outcome = _UNREADABLE
                    continue
                self._check_model(reply, digest)
                if (reply.status, reply.tag, len(reply.payload)) == (wanted, self._tag, size):
                    self._unread = b""
                    return reply
                if reply.status == protocol.REFUSED:
                    outcome = _REFUSED
                elif self._overdue:  # the device was slow, not deaf, and works through a backlog
                    self._overdue -= 1
                    self.timeout *= 2
                    deadline = heard + allowed * ATTEMPTS
        if self._unread and heard > start and outcome == _SILENT:
            return _UNREADABLE
        return outcome

    def _check_model(self, reply: Reply, digest: bytes) -> None:
        self._digest = reply.digest
        if reply.version != protocol.VERSION:
            raise DeviceError(
                f"{self.port} speaks version {reply.version} of the protocol, and this vecq-hw "
                f"version {protocol.VERSION}. Generate, build and flash the project again."
            )
        if reply.digest != digest:
            raise DeviceError(
                f"{self.port} holds another model: its digest is {reply.digest.hex()}, and this "
                f"model's is {digest.hex()}. Generate the project from this file, with the same "
                "options and release of vecq-hw, then build and flash it."
            )


def _why_closed(error: Exception) -> str:
    from serial.tools.list_ports import comports

    number = getattr(error, "errno", None)
    if number is not None and "lock" in str(error):
        return "another program is using it."
    cause = os.strerror(number) if number else str(error)
    if isinstance(number, int) and isinstance(OSError(number, ""), PermissionError):
        return f"{cause}. On Linux, add yourself to its group, which is often dialout."
    found = ", ".join(sorted(port.device for port in comports())) or "none"
    return f"{cause}. The serial ports here are: {found}."
