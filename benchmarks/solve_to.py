"""Times a job's solve. It uses only public names, so that any release can run it.

python benchmarks/solve_to.py JOB.toml    prints the seconds of each of five solves, with the beams read anew
"""

import json
import sys
import time

import bixel

if __name__ == "__main__":
    bixel.run({"case": "phantom:c-shape", "solver": {"max_iterations": 60}})  # compiles, as the peer's warm-up does
    job, seconds = {**bixel.Job.load(sys.argv[1]).model_dump(exclude_unset=True), "output": None}, []
    for _ in range(5):
        with bixel.Client() as client:
            began = time.perf_counter()
            summary = client.submit(job).result().summary
            seconds.append(time.perf_counter() - began)
    print(summary["solver"], summary["stages"], file=sys.stderr)
    print(json.dumps(seconds))
