"""The angle search, on one worker and on two."""

import bixel
from benchmarks.common import print_hardware, timed
from bixel.pipeline.job.method import demos

FIRST = demos()["angles"][1]


def on_workers():
    def job(seed, **search):
        return FIRST | {"search": FIRST["search"] | {"gap": 0} | search, "solver": {"seed": seed}}

    seconds = []
    for workers in (1, 2):
        with bixel.Client(workers=workers, cores=1, processes=True) as client:
            client.submit(job(1, max_evaluations=20)).result()  # loads the kernels
            spent, result = timed(client.submit(job(0)).result)
        seconds.append(spent)
        facts = result.summary["angles"]
        print(f"{workers} workers: {facts['value']:.2f} from {len(facts['samples'])} evaluations in {spent:.1f} s.")
    print(f"Two workers finish {seconds[0] / seconds[1]:.2f}× sooner.")


if __name__ == "__main__":
    print_hardware()
    on_workers()
