"""Writes the table to which Monte Carlo's source is fitted: the dose of narrow beams of one energy in water."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyradmc
from dask.system import CPU_COUNT

from bixel.workers.monte_carlo.transport import LEAST_MEV

TABLE = Path(__file__).resolve().parents[1] / "workers" / "monte_carlo" / "water.npz"
ENERGIES_MEV = (0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 15, 18, 21, 25)
DEPTHS_MM = np.array([0, 1, 2, 4, 6, 8, 10, 13, 16, 20, 25, 30, 40, 50, *range(60, 301, 20)], dtype=float)
RADII_MM = np.append(0, np.geomspace(0.4, 380, 28))
HISTORIES = {"photon": 1_500_000, "electron": 20_000}


def main():
    tank = pyradmc.VoxelGrid.uniform_water((77, 77, 160), (1.0, 1.0, 0.25), (-38.5, -38.5, 0.0))
    rings = pyradmc.CylindricalScoringGrid.uniform(1.0, (0.0, 0.0), DEPTHS_MM / 10, RADII_MM / 10)
    engine = pyradmc.WarpEngine(tank, pyradmc.AnalyticCrossSections())

    def dose(kind, mev, histories=None):
        """Gy·mm² a particle, summed over each ring."""
        source = pyradmc.PencilBeamSource(energy=mev, position=(0.0, 0.0, -1.0), direction=(0.0, 0.0, 1.0))
        keys = {"primary_kind": kind, "scoring_grid": rings, "deposit_resolution_cm": 0.1, "ecut": LEAST_MEV}
        found = engine.run(source, histories or HISTORIES[kind], 1, round(100 * mev), **keys)
        return found.dose * pyradmc.GY_PER_MEV_PER_G * np.pi * np.diff(RADII_MM**2)

    dose("photon", max(ENERGIES_MEV), 1)  # builds the scattering tables for all
    with ThreadPoolExecutor(CPU_COUNT) as threads:
        doses = [list(threads.map(dose, [kind] * len(ENERGIES_MEV), ENERGIES_MEV)) for kind in HISTORIES]
    axes = {"energies_mev": ENERGIES_MEV, "depths_mm": DEPTHS_MM, "radii_mm": RADII_MM}
    np.savez_compressed(TABLE, doses=np.array(doses, dtype=np.float32), **axes)


if __name__ == "__main__":
    main()
