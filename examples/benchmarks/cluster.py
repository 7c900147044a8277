"""The speed-up from a second Dask worker process, on the peak fits."""

import dask
import dask.array as da
import numpy as np
import workloads
from distributed import Client, LocalCluster, wait
from fit_peers import peak
from harness import header, parser, race, row

import xpoptim as xo

if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    size = 16 if quick else 2_000_000
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        workers = list(client.nthreads())
        # Each worker makes its own chunks, so no data are sent.
        seeds = da.arange(8, chunks=1)

        def chunk(seed):
            return workloads.make("peak", int(seed[0]), size // 8)[2][0]

        y = seeds.map_blocks(chunk, chunks=(size // 8, 64), new_axis=1, meta=np.empty((0, 0)))

        def fit(allowed):
            result = xo.dask.curve_fit(peak(np), np.linspace(-4, 4, 64), y, [2, 0, 1, 0.5])
            futures = client.compute([result.x, result.success], workers=allowed)
            wait(futures)
            return dask.compute(*client.gather(futures))[1].mean()

        runners = {count: lambda count=count: fit(workers[:count]) for count in (1, 2)}
        seconds, solved = race(runners, 1 if quick else 3)
    header("Workers", f"Seconds for {size:,} fits", "Speed-up", "Solved")
    for count in runners:
        row(
            count,
            f"{seconds[count]:.2f}",
            f"{seconds[1] / seconds[count]:.2f}",
            f"{solved[count]:.2%}",
        )
