"""Write the example logs: three heated rooms in a row, all made up. `python examples/generate.py`"""

from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
# Per sample of 10 s: the share of its warmth that a room keeps or passes on, and kelvin per percent of power.
A = np.array([[0.80, 0.08, 0.00], [0.08, 0.72, 0.06], [0.00, 0.06, 0.84]])
B = np.array([0.012, 0.016, 0.010])
OUTSIDE, NOISE = 15.0, 0.02  # degrees Celsius


class Rooms:
    """The plant. It starts at rest with the heaters at 50 %, and its second sensor reads `bias` too much."""

    def __init__(self, rng: np.random.Generator, bias: float = 0.0) -> None:
        self.rng, self.bias, self.outside = rng, bias, OUTSIDE
        self.temperatures = OUTSIDE + np.linalg.solve(np.eye(3) - A, 50 * B)

    def step(self, power: np.ndarray) -> np.ndarray:
        """Read the sensors, and then heat for one sample."""
        measured = self.temperatures + self.rng.normal([0, self.bias, 0], NOISE)
        self.temperatures = self.outside + A @ (self.temperatures - self.outside) + B * power
        return measured


def write(name: str, day: str, samples: int, seed: int, bias: float = 0.0) -> None:
    rng = np.random.default_rng(seed)
    heaters = np.repeat(5 * rng.integers(0, 21, (samples // 5, 3)), 5, axis=0)
    rooms, lines = Rooms(rng, bias), ["time,heater1,heater2,heater3,temp1,temp2,temp3"]
    for k, power in enumerate(heaters):
        measured = rooms.step(power)
        time = np.datetime64(f"{day}T08:00:00") + 10 * k
        lines.append(",".join([str(time), *map(str, power), *(f"{value:.2f}" for value in measured)]))
    (HERE / name).write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    write("log.csv", "2026-01-05", 1000, seed=0)
    write("later.csv", "2026-02-02", 300, seed=1)
    write("faulty.csv", "2026-03-02", 300, seed=2, bias=0.5)
