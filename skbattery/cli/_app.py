"""The commands and their flags. Each imports late, to keep ``--help`` quick."""

import gc
import io
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from .. import __version__
from . import _options as flag
from ._messages import collect_warnings, explain, one_line, print_json, say
from ._outputs import check_figure, check_health_report, check_model, check_report

_STOP_AGAIN_AFTER = 0.2  # s

app = typer.Typer(
    help="Estimate a battery's state of charge, state of health or discharge curve.",
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    version: Annotated[
        bool, Option("--version", metavar="", help="Show the version.")
    ] = False,
) -> None:
    if context.invoked_subcommand is None:
        typer.echo(f"skbattery {__version__}" if version else context.get_help())


@app.command()
def compare(
    logs: Annotated[
        list[Path] | None,
        Argument(help="Files or folders. With none, data is simulated."),
    ] = None,
    task: flag.Task = flag.TaskName.soc,
    models: Annotated[
        list[str] | None,
        Option(help="Names with commas between, or 'all'. Default: the quick ones."),
    ] = None,
    split: Annotated[
        str | None,
        Option(metavar="COLUMN", help="Score on this column's train and test labels."),
    ] = None,
    folds: Annotated[
        int | None,
        Option(min=2, help="Folds of whole runs. Default: 3; 2 for a simulation."),
    ] = None,
    seeds: Annotated[
        int | None,
        Option(min=1, help="Fit with so many seeds, and show the spread and more."),
    ] = None,
    by: Annotated[
        str | None,
        Option(metavar="COLUMN", help="Also give the errors by run, or by a column."),
    ] = None,
    stress: Annotated[
        bool,
        Option(
            "--stress", metavar="", help="Also score under restarts and sensor faults."
        ),
    ] = False,
    report: Annotated[
        Path | None, Option(help="Write a self-contained HTML page.")
    ] = None,
    as_json: flag.Json = False,
    capacity: flag.Capacity = None,
    full_voltage: flag.FullVoltage = None,
    top_voltage: flag.TopVoltage = None,
    horizons: flag.Horizons = None,
    cycles: flag.Cycles = None,
    threshold: flag.Threshold = 0.8,
    jobs: flag.Jobs = 1,
    seed: flag.Seed = 0,
    columns: flag.Columns = None,
    units: flag.Units = None,
    current_sign: flag.CurrentSign = None,
    dayfirst: flag.DayFirst = None,
    sheet: flag.Sheet = None,
    where: flag.Where = None,
) -> None:
    """Rank models by their error on runs that they have not seen."""
    if report:
        check_report(report, task.value, logs or [])
    from ._compare import run_comparison
    from ._tasks import make_task

    with collect_warnings() as warnings:
        chosen = make_task(
            task, capacity, horizons, seed, threshold, top_voltage, full_voltage, cycles
        )
        reading = flag.Reading(columns, units, current_sign, dayfirst, sheet, where)
        outcome = run_comparison(
            chosen, logs, reading, models, split, folds, stress, jobs, seeds, by
        )
        outcome.print(as_json, warnings)
        if report:
            outcome.write_report(report, warnings)


@app.command()
def fit(
    logs: Annotated[list[Path], Argument(help="Files or folders.")],
    output: Annotated[Path, Option("--output", "-o", help="The model file to write.")],
    task: flag.Task = flag.TaskName.soc,
    model: Annotated[
        str | None,
        Option(help="A name from compare. Default: the recommended one."),
    ] = None,
    as_json: flag.Json = False,
    capacity: flag.Capacity = None,
    full_voltage: flag.FullVoltage = None,
    top_voltage: flag.TopVoltage = None,
    horizons: flag.Horizons = None,
    cycles: flag.Cycles = None,
    threshold: flag.Threshold = 0.8,
    seed: flag.Seed = 0,
    columns: flag.Columns = None,
    units: flag.Units = None,
    current_sign: flag.CurrentSign = None,
    dayfirst: flag.DayFirst = None,
    sheet: flag.Sheet = None,
    where: flag.Where = None,
) -> None:
    """Fit one model and save it. Labels are made from the log if it has none."""
    from ._fit import fit_and_save
    from ._tasks import make_task

    with collect_warnings() as warnings:
        check_model(output, task.value, logs)
        chosen = make_task(
            task, capacity, horizons, seed, threshold, top_voltage, full_voltage, cycles
        )
        reading = flag.Reading(columns, units, current_sign, dayfirst, sheet, where)
        summary = fit_and_save(chosen, model, logs, reading, output)
    if as_json:
        print_json(summary | {"warnings": warnings})


@app.command()
def predict(
    model: flag.Model,
    log: Annotated[Path, Argument(help="A file, or a folder to score file by file.")],
    output: Annotated[
        Path,
        Option(
            "--output",
            "-o",
            help="A .csv, .parquet or .jsonl file, - for stdout, or a folder.",
        ),
    ],
    task: Annotated[
        flag.TaskName | None, Option(help="By default, the model's own.")
    ] = None,
    confidence: flag.Confidence = 0.9,
    smooth: Annotated[
        bool,
        Option(
            "--smooth",
            metavar="",
            help="Use each run's future too, for a filter's SOC.",
        ),
    ] = False,
    plot: Annotated[
        Path | None,
        Option(metavar="FIGURE.png", help="Draw the gauge, the states or the cells."),
    ] = None,
    keep: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Copy this column of the log, such as its dates, or 'all'.",
        ),
    ] = None,
    top_voltage: flag.TopVoltage = None,
    as_json: flag.Json = False,
    jobs: flag.Jobs = 1,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Score a folder on this Dask cluster."),
    ] = None,
    columns: flag.Columns = None,
    units: flag.Units = None,
    current_sign: flag.CurrentSign = None,
    dayfirst: flag.DayFirst = None,
    sheet: flag.Sheet = None,
    where: flag.Where = None,
    gauge: Annotated[
        bool,
        Option(
            "--gauge",
            metavar="",
            rich_help_panel="Fuel gauge",
            help="Add the charge, energy and time left.",
        ),
    ] = False,
    cutoff: flag.Cutoff = None,
    load: flag.Load = None,
    min_voltage: flag.MinVoltage = None,
    max_voltage: flag.MaxVoltage = None,
    max_current: flag.MaxCurrent = None,
    seconds: flag.Seconds = None,
) -> None:
    """Write a saved model's estimates: a row for each row, or cycle, of the input."""
    is_piped = str(output) == "-"
    if is_piped and (as_json or log.is_dir()):
        raise ValueError(
            "-o - prints one file's estimates, and no --json. Name a file."
        )
    if plot is not None:
        if log.is_dir() or plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError("--plot draws one file's states, as .png, .svg or .pdf.")
        check_figure(plot, [model, log])
    from ._predict import Predictor, predict_folder

    with collect_warnings() as warnings:
        reading = flag.Reading(columns, units, current_sign, dayfirst, sheet, where)
        predictor = Predictor.open(
            model,
            task,
            confidence=confidence,
            reading=reading,
            smooth=smooth,
            top_voltage=top_voltage,
            keep=keep or [],
            gauging=flag.Gauging(
                gauge, cutoff, load, min_voltage, max_voltage, max_current, seconds
            ),
        )
        if log.is_dir():
            summary = predict_folder(predictor, log, output, jobs, scheduler)
        else:
            if not is_piped:
                predictor.check_output(output, log)
            n_rows = predictor.write(log, output, plot)
            summary = {"output": str(output), "rows": n_rows}
            say(f"Wrote {n_rows:,} rows to {'stdout' if is_piped else output}.")
    if as_json:
        print_json({"warnings": warnings} | summary)
    if summary.get("failed"):
        raise typer.Exit(1)


@app.command()
def watch(
    model: Annotated[
        Path | None,
        Argument(help="A saved model, or else give --chemistry. Loading runs code."),
    ] = None,
    chemistry: flag.Chemistry = None,
    capacity: flag.Rating = None,
    cells: flag.Cells = None,
    full_voltage: flag.Charger = None,
    learn: Annotated[
        bool,
        Option("--learn", metavar="", help="Refit to the readings, when that helps."),
    ] = False,
    state: Annotated[
        Path | None,
        Option(metavar="FILE", help="Keep the run here, and resume it after a stop."),
    ] = None,
    save_every: Annotated[
        float, Option(min=0.1, help="Seconds between writes of --state.")
    ] = 1.0,
    initial_soc: Annotated[
        float | None, Option(min=0, max=1, help="Of a new run. By default, estimated.")
    ] = None,
    confidence: flag.Confidence = 0.9,
    cutoff: flag.Cutoff = None,
    load: flag.Load = None,
    min_voltage: flag.MinVoltage = None,
    max_voltage: flag.MaxVoltage = None,
    max_current: flag.MaxCurrent = None,
    seconds: flag.Seconds = None,
    columns: flag.Columns = None,
    units: flag.Units = None,
    current_sign: flag.CurrentSign = None,
    dayfirst: flag.DayFirst = None,
    max_age: Annotated[
        float, Option(help="Seconds for which a value that is sent apart stands.")
    ] = 360.0,
    mqtt: flag.Mqtt = None,
    topics: flag.Topics = None,
    name: flag.GaugeName = "battery",
    mqtt_password_file: flag.PasswordFile = None,
    mqtt_ca: flag.Authority = None,
) -> None:
    """Answer each reading, from stdin or MQTT, with a line of JSON, at once."""
    # A topic may be given with the signal that it holds: voltage=bms/u.
    told = [x for x in topics or [] if re.match(r"\w+=", x)]
    broker = None
    if mqtt:
        from ._mqtt import Broker

        filters = [x.partition("=")[2] if x in told else x for x in topics or []]
        broker = Broker.of(mqtt, filters, name, mqtt_password_file, mqtt_ca)
    elif mqtt_password_file or mqtt_ca or told != (topics or []):
        raise ValueError("--topic and the --mqtt- flags go with --mqtt HOST.")
    from ._watch import Battery, watch

    watch(
        Battery(model, chemistry, capacity, cells, full_voltage),
        state,
        broker,
        learn=learn,
        save_every=save_every,
        max_age=max_age,
        initial_soc=initial_soc,
        confidence=confidence,
        gauging=flag.Gauging(
            False, cutoff, load, min_voltage, max_voltage, max_current, seconds
        ),
        reading=flag.Reading([*(columns or []), *told], units, current_sign, dayfirst),
    )


@app.command()
def health(
    logs: Annotated[
        list[Path], Argument(help="Files or folders, of one battery or of a fleet.")
    ],
    capacity: Annotated[
        float | None, Option(help="The rating in Ah, to give the capacity as an SOH.")
    ] = None,
    period: Annotated[
        float, Option(metavar="DAYS", help="The length of each period.")
    ] = 7,
    threshold: Annotated[float, Option(help="The SOH at end of life.")] = 0.8,
    full_voltage: Annotated[
        float | None,
        Option(help="The charger's voltage in V. By default, from the log."),
    ] = None,
    join: Annotated[
        bool | None,
        Option(
            "--join/--fleet",
            metavar="",
            help="One battery, or many. By default, one if the dates follow on.",
        ),
    ] = None,
    report: Annotated[
        Path | None, Option(metavar="PAGE.html", help="Write a page to hand on.")
    ] = None,
    as_json: flag.Json = False,
    jobs: flag.Jobs = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Work on this Dask cluster.")
    ] = None,
    columns: flag.Columns = None,
    units: flag.Units = None,
    current_sign: flag.CurrentSign = None,
    dayfirst: flag.DayFirst = None,
    sheet: flag.Sheet = None,
    where: flag.Where = None,
) -> None:
    """Measure a battery's health from its log, or rank a fleet. It needs no model."""
    if report:
        check_health_report(report, logs)
    from ._assess import Assessor, assess_files
    from ._verdict import ranking, write_page

    reading = flag.Reading(columns, units, current_sign, dayfirst, sheet, where)
    assessor = Assessor.of(reading, capacity, period, threshold, full_voltage, join)
    with collect_warnings() as warnings:
        verdicts, failed = assess_files(assessor, logs, jobs, scheduler)
    if report and verdicts:
        write_page(report, verdicts, failed, warnings)
        say(f"Wrote {report}.")
    if as_json:
        batteries = [verdict.plain_data() for verdict in verdicts]
        print_json({"batteries": batteries, "failed": failed, "warnings": warnings})
    elif verdicts:
        is_fleet = len(verdicts) > 1
        typer.echo(ranking(verdicts).to_string() if is_fleet else verdicts[0].text())
    if failed:
        raise typer.Exit(1)


@app.command()
def export(
    model: flag.Model,
    output: Annotated[Path, Option("--output", "-o", help="The folder to write to.")],
    name: Annotated[
        str, Option(help="Of the files; every public name begins with it.")
    ] = "soc",
    to: Annotated[
        flag.Target, Option(help="C for a microcontroller, or PyBaMM's parameters.")
    ] = flag.Target.c,
    temperature: Annotated[
        float | None, Option(help="For pybamm: the cell's, in °C. Default: about 25.")
    ] = None,
    as_json: flag.Json = False,
) -> None:
    """Write a saved model as C for a microcontroller, or its circuit for PyBaMM."""
    if str(output) == "-" or output.is_file():
        raise ValueError(f"{output} is no folder. Name the folder to write to.")
    if temperature is not None and to != flag.Target.pybamm:
        raise ValueError("--temperature goes with --to pybamm. Leave it out.")
    from ._saving import export_c, export_pybamm

    with collect_warnings() as warnings:
        if to == flag.Target.pybamm:
            written = export_pybamm(model, output, name, temperature)
            written["warnings"] = warnings
        else:
            written = export_c(model, output, name, is_quiet=as_json)
    if as_json:
        print_json(written)


@app.command()
def inspect(
    logs: Annotated[list[Path], Argument(help="Files or folders.")],
    as_json: flag.Json = False,
    columns: flag.Columns = None,
    units: flag.Units = None,
    current_sign: flag.CurrentSign = None,
    dayfirst: flag.DayFirst = None,
    sheet: flag.Sheet = None,
) -> None:
    """Show a file as it is read: columns, units, runs, sampling and warnings."""
    from rich.console import Console

    from ._inspect import render, summarize

    with collect_warnings(show=False):  # the summary lists them
        summary = summarize(
            flag.Reading(columns, units, current_sign, dayfirst, sheet).read(logs)
        )
    summary["warnings"] = [one_line(warning) for warning in summary["warnings"]]
    if as_json:
        print_json(summary)
    else:
        render(summary, Console())


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and turn any failure into one line and an exit code."""
    # Importing torch and compiling make millions of objects, and little garbage.
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):  # an old code page lacks some signs
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="replace")
    try:
        with _interruptible():
            code = app(arguments, prog_name="skbattery", standalone_mode=False)
    except BrokenPipeError:  # as from head, which has read enough
        code = 0
    except (KeyboardInterrupt, typer.Abort):
        code = 130
    except Exception as error:
        if hasattr(error, "format_message"):  # a misused flag
            say(f"error: {error.format_message()} See --help.")
            code = 2
        else:
            say(f"error: {explain(error)}")
            code = 1
    finally:
        gc.set_threshold(*thresholds)
    if code == 130:
        say("Interrupted.")
    sys.exit(code or 0)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Have Ctrl-C or SIGTERM end the block with ``KeyboardInterrupt``, come what may.

    Finalizers and callbacks from C discard that exception, and some libraries turn it
    into an error of their own. So a timer raises it again until the block is left.
    """
    previous: dict[int, Any] = {}
    is_stopped = False

    def stop(*_: Any) -> None:
        nonlocal is_stopped
        if not is_stopped and hasattr(signal, "setitimer"):  # Windows has none
            previous[signal.SIGALRM] = signal.signal(signal.SIGALRM, stop_again)
            signal.setitimer(signal.ITIMER_REAL, _STOP_AGAIN_AFTER, _STOP_AGAIN_AFTER)
        is_stopped = True
        raise KeyboardInterrupt

    def stop_again(*_: Any) -> None:
        if sys.exception() is None:  # or else it is clearing up, and must finish
            raise KeyboardInterrupt

    try:
        for number in signal.SIGINT, signal.SIGTERM:
            previous[number] = signal.signal(number, stop)
        yield
    finally:
        if is_stopped and hasattr(signal, "setitimer"):
            signal.setitimer(signal.ITIMER_REAL, 0)
        for each, handler in previous.items():
            signal.signal(each, handler)
        if is_stopped:
            raise KeyboardInterrupt
