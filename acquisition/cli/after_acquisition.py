"""The work behind the plugin's command, so that the script inside TopSpin can stay thin."""

import webbrowser
from pathlib import Path

from acquisition.cli.run import run_and_report
from acquisition.cli.trial import print_trial
from acquisition.common.errors import InputError
from acquisition.dataset import watch
from acquisition.dataset.survey import wanted_expnos
from acquisition.protocol.load import load_protocol


def analyse_data_set(folder: Path, if_complete: bool) -> tuple[int, str]:
    """Analyse the data set's protocol.yaml and open a report. Returns the status and a verdict."""
    path = _protocol_in(folder)
    file = load_protocol(path)
    statuses = [watch.examine(folder, expno) for expno in sorted(wanted_expnos(file))]
    states = {status.state for status in statuses}
    if if_complete and "stopped" not in states and states & {"waiting", "acquiring"}:
        return 0, watch.overview(statuses)
    if if_complete and states != {"complete"}:
        raise watch.unfinished(folder, "the acquisition is not complete", statuses)

    out = folder.resolve() / "results"
    status = run_and_report(path, None, out)
    shown = [out / r.file_name for r in file.protocol.reports if r.format in ("html", "pdf")][:1]
    if shown:
        webbrowser.open(shown[0].as_uri())
    verdict = "A check failed, or the model does not describe the data." if status else "Done."
    return status, f"{verdict} See {shown[0] if shown else out}"


def judge_trial(folder: Path) -> int:
    """Print go or no-go for the data set's protocol.yaml. Returns the status."""
    from acquisition.trial.analysis import run_trial

    return print_trial(run_trial(_protocol_in(folder)))


def _protocol_in(folder: Path) -> Path:
    path = folder / "protocol.yaml"
    if not path.is_file():
        raise InputError(
            f"{folder}: has no protocol.yaml. Copy the one that nmrqpt plan wrote into this "
            "folder, beside the EXPNOs."
        )
    return path
