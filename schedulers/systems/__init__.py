"""One file for each batch system."""

from bixel.schedulers.systems.pbs import Pbs
from bixel.schedulers.systems.slurm import Slurm

SYSTEMS = {"slurm": Slurm(), "pbs": Pbs()}
