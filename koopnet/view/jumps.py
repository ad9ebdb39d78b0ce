"""Pictures of a jump process: its MPO, and a random path in space and time."""

import base64
import struct
import zlib

import numpy as np

from koopnet.drawing.scene import Scene
from koopnet.jumps.generator import generator_cores, site_order
from koopnet.jumps.paths import random_paths
from koopnet.jumps.process import Process
from koopnet.view.chains import chain_scene

# The snapshots in a space-time picture, and for a written process the jumps for each level between two of them.
SNAPSHOTS, JUMPS_PER_LEVEL = 200, 0.15
# The colours of a variable's lowest and highest level.
LOW, HIGH = np.array([232, 240, 247]), np.array([0, 76, 130])


def operator_scene(process: Process, width: float) -> Scene:
    order = site_order(process)
    return chain_scene(generator_cores(process, order), [process.names[site] for site in order], width)


def pictured_path(process: Process) -> tuple[np.ndarray, float]:
    """The (SNAPSHOTS, d) levels of a random path, and their interval. A fitted process starts as its data did."""
    rng = np.random.default_rng(0)
    if process.fit:
        start, step = np.array([process.fit.start]), process.fit.step
    else:
        states = rng.integers(process.levels, size=(20, len(process.levels)))
        speed = sum(float(jump.rates(states).mean()) for jump in process.jumps)
        start, step = states[:1], JUMPS_PER_LEVEL * (sum(process.levels) - len(process.levels)) / (speed or 1.0)
    return random_paths(process, start, step * np.arange(SNAPSHOTS), rng)[0][0], step


def png_address(levels: np.ndarray) -> str:
    """A data address of an image with a row for each variable and a column for each of these (m, d) snapshots."""
    shares = ((levels - levels.min(axis=0)) / np.maximum(np.ptp(levels, axis=0), 1)).T
    shares[np.ptp(levels, axis=0) == 0] = levels[0, np.ptp(levels, axis=0) == 0, None] > 0
    pixels = (LOW + shares[..., None] * (HIGH - LOW)).astype(np.uint8)
    header = struct.pack(">IIBBBBB", *levels.shape, 8, 2, 0, 0, 0)  # eight bits each of red, green and blue
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
    chunks = (b"IHDR" + header, b"IDAT" + rows, b"IEND")
    body = b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )
    return "data:image/png;base64," + base64.b64encode(b"\x89PNG\r\n\x1a\n" + body).decode()
