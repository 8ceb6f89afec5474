"""Fill a Dask-backed array chunk by chunk on a local cluster, with a model of its first weeks."""

import numpy as np
import pandas as pd
import xarray as xr
from dask.distributed import Client

import lcrjax

if __name__ == "__main__":  # the workers are new processes, which import this file
    truth, y = lcrjax.datasets.simulate(8, 28 * 288)
    times = pd.date_range("2024-01-01", periods=y.shape[1], freq="5min")
    # Real data would come from xr.open_zarr or xr.open_mfdataset, and go to filled.to_zarr.
    speeds = xr.DataArray(y, {"time": times}, ("sensor", "time")).chunk(time=7 * 288)

    model = lcrjax.fit(speeds.isel(time=slice(14 * 288)))
    filled = lcrjax.impute(speeds, model=model).filled
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        error = float(np.sqrt(((filled - truth) ** 2).where(speeds.isnull()).mean()))
    print(f"{len(filled.chunks[1])} chunks: RMSE {error:.2f} mph")
