"""The error bars that the whole plan will give, with what the trial has measured."""

from dataclasses import replace

import numpy as np

from acquisition.common.errors import InputError
from acquisition.dataset.survey import Dataset
from acquisition.plan.forecast import Forecast, forecast
from acquisition.plan.probe import ORDINARY
from acquisition.plan.record import FILE_NAME, read_record
from acquisition.plan.request import Request
from acquisition.plan.runs import Run
from acquisition.trial.measured import Measured


def find_plan(dataset: Dataset) -> tuple[Request, tuple[Run, ...]] | None:
    """What plan.json holds, if it lies beside the protocol or the EXPNOs."""
    file = dataset.file
    paths = [folder / FILE_NAME for folder in (file.path.parent, dataset.folder)]
    path = next((path for path in paths if path.is_file()), None)
    if path is None:
        return None
    request, runs = read_record(path)
    nuclei = tuple(spin.nucleus for spin in file.protocol.spins.values())
    expnos = {run.expno for run in runs if run.purpose == "calibration"}
    if nuclei != request.nuclei or expnos != dataset.headers.keys():
        raise InputError(
            f"{path}: is of another plan than {file.path.name}. Copy both from the plan's folder."
        )
    return request, runs


def updated_forecast(request: Request, runs: tuple[Run, ...], measured: Measured) -> Forecast:
    """The forecast with the measured T1, signal-to-noise and spread of B1.

    The trial does not measure T2, which keeps its planned ratio to T1.
    """
    t1_s = measured.rough_t1_s(request.t1_s)
    t2_s = tuple(np.divide(t1_s, request.t1_s) * request.t2_s)
    snr = tuple(measured.snr[nucleus] for nucleus in request.nuclei)
    spread = measured.summary.calibration[request.nuclei[0]].b1_spread
    probe = replace(ORDINARY, b1_spread=spread.value) if spread else ORDINARY
    return forecast(replace(request, t1_s=t1_s, t2_s=t2_s, snr=snr), runs, probe)
