"""Simulates a Qorvo DWM1001 tag with the PANS firmware: its binary interface, and the text shell behind that."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Mapping
from pathlib import Path

from dopplernet.hardware.simulators.support.simulator import now_s
from dopplernet.hardware.simulators.support.terminal import SerialSimulator

MAX_ANCHORS = 4
SLOT_S = 0.1
SHELL_WINDOW_S = 1.0
SHELL_START_S = 0.8
REBOOT_S = 0.5
LONGEST_COMMAND = 80
GET_LOCATION = b"\x0c\x00"
OK = b"\x40\x01\x00"
BAD_FRAME = b"\x40\x01\x01"
PROMPT = "dwm> "
BANNER = (
    "\r\n\r\n DWM1001 TWR Real Time Location System\r\n\r\n"
    " Copyright :  simulated\r\n License   :  simulated\r\n Compiled  :  Jan  1 2020 00:00:00\r\n\r\n"
    " Help      :  ? or help\r\n\r\n"
)
# Nobody has entered the anchors' coordinates, so the tag's own position means nothing.
PLACE = "0.00,0.00,0.00"


class Dwm1001Simulator(SerialSimulator):
    """A DWM1001 whose ranges come from `ranges_m`, keyed by addresses of four hex digits.

    Setting `frozen` holds the ranges constant until the module is unplugged. While `is_resting`, it uses its slower
    update rate. It answers the next `refusals` changes of rate with "busy".
    """

    _baud = 115_200

    def __init__(
        self, path: Path, ranges_m: Callable[[], Mapping[str, float]], *, quirks: float = 0.02, seed: int | str = 0
    ) -> None:
        super().__init__(path, quirks=quirks, seed=seed)
        self.frozen = self.is_resting = False
        self.refusals = self.flash_writes = 0
        self._ranges_m = ranges_m
        self._fix_m: dict[str, float] = {}
        # These are kept in flash.
        self.is_low_power = self._random.random() < 0.5
        self._slots_per_fix = self._random.choice([1, 2, 10])
        self._slots_at_rest = 100
        self._network = 0x1234
        self._is_tag = True

    @property
    def may_sleep(self) -> bool:
        """True if the module may sleep between its rounds. An open shell keeps it awake."""
        return self.is_low_power and not self._in_shell

    async def serve(self) -> None:
        try:
            await super().serve()
        finally:
            self.frozen = False
            self._fix_m = {}

    def _power_on(self) -> None:
        self._booted_s = now_s()
        self._busy_until_s = self._return_s = -math.inf
        self._asleep = self.is_low_power
        self._in_shell = self._greeted = False
        self._streams: set[str] = set()
        self._typed = self._last_command = ""
        self._slot = 0

    def _receive(self, data: bytes) -> None:
        if now_s() < self._busy_until_s:
            return
        if not self._in_shell:
            self._receive_frame(data)
            return
        for character in data.decode("latin-1"):
            if not (self._in_shell and self._greeted):
                return
            if character == "\r":
                self._last_command = self._typed or self._last_command
                self._typed = ""
                self._print("\r\n")
                self._run(self._last_command)
            elif self._streams and len(data) > 1 and self._quirk():
                continue  # While it prints, it loses letters of a burst.
            elif character != "\n":
                self._typed = (self._typed + character)[:LONGEST_COMMAND]
                self._print(character)

    def _receive_frame(self, frame: bytes) -> None:
        """Handle one binary frame. Any pause ends a frame, so each read counts as one."""
        if self._asleep:  # The first byte only wakes the module.
            frame = frame[1:]
        self._asleep = False
        if frame == GET_LOCATION:
            self._send(OK + self._location())
            return
        for byte in frame:
            if byte == ord("\r") and now_s() - self._return_s < SHELL_WINDOW_S:
                self._return_s = -math.inf
                if not self._quirk():
                    self._in_shell = True
                    self._greeted = False
                    self._busy_until_s = now_s() + SHELL_START_S
                return
            self._return_s = now_s() if byte == ord("\r") else -math.inf
        if frame:
            self._send(BAD_FRAME)

    def _run(self, command: str) -> None:
        match command.split():
            case []:
                pass
            case ["lec" | "les" | "lep" as stream]:
                self._streams ^= {stream}
            case ["quit"]:
                self._in_shell = False
                self._streams = set()
                return
            case ["reset" | "nmt" | "nma" | "nmi" as word]:
                self._is_tag = self._is_tag if word == "reset" else word == "nmt"
                self._power_on()
                self._busy_until_s = now_s() + REBOOT_S
                return
            case ["aurs", moving, resting] if all(
                word.isdecimal() and 1 <= int(word) <= 600 for word in (moving, resting)
            ):
                self._set_rates(int(moving), int(resting))
            case ["nis", word] if (network := _number(word)) in range(0x10000):
                self._network = network
                self._print("nis: ok\r\n")
            case ["si"]:
                self._log(f"uwb0: panid=x{self._network:04X} addr=xDECA000000005E6F")
                self._log(f"mode: {'tn' if self._is_tag else 'an'} (act,twr,{'lp' if self.is_low_power else 'np'},le)")
                rates = f"upd_rate_norm={self._slots_per_fix} upd_rate_stat={self._slots_at_rest}"
                self._log(f"cfg: sync=0 le=1 lp={self.is_low_power:d} stat_det=1 mode=0 {rates} label=DW5E6F")
            case _:
                self._print("unknown command\r\n")
        self._print(PROMPT)

    def _set_rates(self, moving: int, resting: int) -> None:
        if self.refusals:
            self.refusals -= 1
            self._print("err code: 4\r\n")
            return
        self.flash_writes += (moving, resting) != (self._slots_per_fix, self._slots_at_rest)
        self._slots_per_fix = moving
        self._slots_at_rest = resting
        self._print("err code: 0\r\n")

    def _period_s(self) -> float:
        return SLOT_S

    def _tick(self, start_s: float, end_s: float) -> None:
        if self._in_shell and not self._greeted and end_s >= self._busy_until_s:
            self._greeted = True
            self._print(("@" if self._quirk() else "") + BANNER + PROMPT)
        self._slot += 1
        if self._slot % (self._slots_at_rest if self.is_resting else self._slots_per_fix):
            return
        had_anchors = bool(self._fix_m)
        if not (self.frozen and had_anchors):
            count = MAX_ANCHORS if self._is_tag else 0
            nearest = sorted(self._ranges_m().items(), key=lambda item: item[1])[:count]
            self._fix_m = {address.upper(): max(0.0, range_m) for address, range_m in sorted(nearest)}
        if self._streams and (self._quirk() or (had_anchors and not self._fix_m)):
            self._log("uwbmac: connected" if self._fix_m else "uwbmac: disconnected")
        for stream in sorted(self._streams):
            if self._fix_m and (line := self._line(stream)):
                self._print(line + "\r\n")

    def _line(self, stream: str) -> str:
        position = f"{PLACE},{self._quality}" if self._quality else ""
        if position and self._quirk():
            position = self._random.choice(["", "nan,nan,nan,0"])
        if stream == "lep":
            return position and f"POS,{position}"
        if stream == "les":
            items = [f"{address}[{PLACE}]={range_m:.2f}" for address, range_m in self._fix_m.items()]
            return " ".join(items) + (position and f" le_us=2900 est[{position}]")
        groups = [f"AN{i},{address},{PLACE},{range_m:.2f}" for i, (address, range_m) in enumerate(self._fix_m.items())]
        if self._quirk():  # The last group breaks off and starts again, without its range.
            head = groups[-1].rpartition(",")[0]
            groups[-1] = f"{head[: self._random.randrange(5, len(head))]},{head},0.00"
        return f"DIST,{len(groups)},{','.join(groups)}" + (position and f",POS,{position}")

    def _location(self) -> bytes:
        entries = b"".join(
            struct.pack("<HIB3iB", int(address, 16), round(range_m * 1000), 100, 0, 0, 0, 100)
            for address, range_m in self._fix_m.items()
        )
        position = struct.pack("<BB3iB", 0x41, 13, 0, 0, 0, self._quality)
        return position + bytes([0x49, 1 + len(entries), len(self._fix_m)]) + entries

    @property
    def _quality(self) -> int:
        return {3: 50, 4: 61}.get(len(self._fix_m), 0)

    def _log(self, text: str) -> None:
        self._print(f"[{now_s() - self._booted_s:010.3f} INF] {text}\r\n")

    def _print(self, text: str) -> None:
        self._send(text.encode("latin-1"))


def _number(word: str) -> int:
    """Parse a decimal or 0x number, or return -1 if the word is neither."""
    try:
        return int(word, 16 if word.startswith("0x") else 10)
    except ValueError:
        return -1
