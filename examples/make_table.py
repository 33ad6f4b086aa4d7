"""Write a small table of made-up insurance policies: python examples/make_table.py claims.csv"""

import csv
import sys

import numpy as np

N_POLICIES = 5000
FUELS = {"diesel": 0.2, "electric": -0.3, "petrol": 0.0}
USES = {"business": 0.4, "private": 0.0}
N_REGIONS = 12


def write(path: str) -> None:
    rng = np.random.default_rng(0)
    with open(path, "w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["policy", "age", "fuel", "use", "region", "years", "claims"])
        for policy in range(N_POLICIES):
            age, fuel, use = rng.integers(18, 85), rng.choice(list(FUELS)), rng.choice(list(USES))
            years, region = rng.integers(1, 13) / 4, f"R{rng.integers(N_REGIONS):02}"
            claims = rng.poisson(years * np.exp(-0.5 - 0.02 * age + FUELS[fuel] + USES[use]))
            table.writerow([f"P{policy}", age, fuel, use, region, years, claims])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    write(sys.argv[1])
