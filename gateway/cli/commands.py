"""Declares the commands and their options, with the texts that `--help` and the manual show.

Each command imports its implementation only when it runs, so that `--help` starts quickly. Results go to standard
output, and logs, progress and errors to standard error.
"""

import os
import sys
from contextlib import suppress
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from gateway.cli import fleet, network
from gateway.cli.options import Json, ReportFile, Supply
from optimizer.errors import SolverError
from protocols.errors import InputError, excerpt

app = typer.Typer(
    help="An energy gateway: keeps a site's chargers, batteries and heaters within its fuse, at the least cost.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, and so passwords
    rich_markup_mode=None,
)
app.add_typer(fleet.app, name="fleet")
app.add_typer(network.app, name="network")
Site = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)]
Area = Annotated[str | None, typer.Option(metavar="NAME", help="Which area of a price file with several.")]
PriceFile = Annotated[Path | None, typer.Option(metavar="FILE", help="A price download, for tariff.buy.")]


def _day(flag: str, meaning: str) -> Any:
    return typer.Option(flag, metavar="DAY", formats=["%Y-%m-%d"], help=meaning)


def _amount(metavar: str, lowest: float, highest: float, meaning: str) -> Any:
    """Declare an option that takes a number within a range."""

    def read(written: str) -> float:
        with suppress(ValueError):
            if lowest <= (value := float(written)) <= highest:
                return value
        raise typer.BadParameter(f"must be a number from {lowest:g} to {highest:g}")

    return typer.Option(metavar=metavar, parser=read, help=meaning)


def _records(kinds: type[StrEnum], meaning: str) -> Any:
    """Declare the RECORDS argument, with an error message that lists its choices."""

    def read(written: str) -> StrEnum:
        with suppress(ValueError):
            return kinds(written)
        raise typer.BadParameter(f"{excerpt(written)} is not one of {', '.join(kinds)}")

    return typer.Argument(metavar="RECORDS", parser=read, help=meaning)


class ImportKind(StrEnum):
    """The records that `sitegate import` reads."""

    energy = "energy"
    sessions = "sessions"


class ExportKind(StrEnum):
    """The records that `sitegate export` prints."""

    energy = "energy"
    sessions = "sessions"
    operators = "operators"
    market = "market"
    problem = "problem"
    failed_problem = "failed-problem"


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"sitegate {version('sitegate')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def init(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The file to write.")] = Path("site.yaml"),
    supply: Annotated[
        Supply | None, typer.Option(help="The site's supply. Default: ask on a terminal, or else 400v.")
    ] = None,
) -> None:
    """Write a commented site file. It has fresh passwords, and a JSON Schema for editors beside it."""
    from gateway.cli.init import write_site_file

    write_site_file(site, supply)


@app.command()
def schema() -> None:
    """Print the JSON Schema of the site file."""
    from gateway.sitefile.json_schema import schema_text

    print(schema_text())


@app.command()
def run(site: Site) -> None:
    """Run the gateway until it is stopped. SIGHUP reloads the site file."""
    from gateway.cli.run import run_gateway

    run_gateway(site)


@app.command()
def status(site: Site, as_json: Json = False) -> None:
    """Show what the running gateway does, and why."""
    from gateway.cli.status import show_status

    show_status(site, as_json=as_json)


@app.command()
def watch(site: Site) -> None:
    """Show the status and keep it current, until Ctrl-C."""
    from gateway.cli.status import watch_status

    watch_status(site)


@app.command()
def demo(
    once: Annotated[bool, typer.Option("--once", help="Run one day as fast as possible, then exit.")] = False,
    as_json: Json = False,
    seed: Annotated[int, typer.Option(help="The random seed of the simulated day.")] = 1,
) -> None:
    """Run the gateway on a simulated site with a fast clock."""
    from gateway.cli.demo import run_demo

    run_demo(once=once, as_json=as_json, seed=seed)


@app.command()
def check(site: Site) -> None:
    """Check a site file. Also shows the supply, and each charger's current, lines and fallback limit."""
    from gateway.cli.check import check_site

    check_site(site)


@app.command()
def probe(
    site: Site,
    seconds: Annotated[float, typer.Option(min=0.1, max=3600, help="How long to wait for MQTT devices.")] = 15,
) -> None:
    """Read each Modbus and MQTT device once. Hints at the usual mistakes, and writes nothing."""
    from gateway.cli.probe import probe_site

    if not probe_site(site, seconds):
        raise typer.Exit(1)


@app.command()
def plan(
    site: Site,
    series: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Prices, limits and forecasts. Default: the site file's.")
    ] = None,
    sessions: Annotated[Path | None, typer.Option(metavar="CSV", help="The cars to charge.")] = None,
    prices: PriceFile = None,
    area: Area = None,
    requests: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A grid operator's limits, and requests for flexibility.")
    ] = None,
    bus: Annotated[str | None, typer.Option(metavar="NAME", help="Take only the requests for this bus.")] = None,
    as_json: Json = False,
    workbook: Annotated[Path | None, typer.Option(metavar="XLSX", help="Also write a workbook.")] = None,
    chart: Annotated[Path | None, typer.Option(metavar="PNG", help="Also draw a chart: PNG, SVG or PDF.")] = None,
    save_problem: Annotated[Path | None, typer.Option(metavar="JSON", help="Also save the problem.")] = None,
) -> None:
    """Make one plan over all rows of a series. SITE may also be a saved problem."""
    from gateway.cli.plan import Outputs, plan_site
    from gateway.sitefile.offline import Inputs

    plan_site(
        site,
        Inputs(series, sessions, prices, area),
        Outputs(workbook, chart, save_problem),
        as_json=as_json,
        requests=requests,
        bus=bus,
    )


@app.command()
def backtest(
    site: Site,
    series: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Prices, loads and output as they were. Default: the ledger.")
    ] = None,
    sessions: Annotated[Path | None, typer.Option(metavar="CSV", help="Past sessions. Default: the ledger.")] = None,
    prices: PriceFile = None,
    area: Area = None,
    first: Annotated[datetime | None, _day("--from", "The first day. What is earlier is only learned from.")] = None,
    last: Annotated[datetime | None, _day("--to", "The last day.")] = None,
    report: ReportFile = None,
    as_json: Json = False,
) -> None:
    """Replay past days. Compares the gateway with simple rules and with perfect foresight."""
    from gateway.cli.backtest import run_backtest
    from gateway.studies.backtest.case import BacktestSources

    days = (first.date() if first else None, last.date() if last else None)
    run_backtest(site, BacktestSources(series, sessions, prices, area, *days), report, as_json=as_json)


@app.command()
def market(
    site: Site,
    prices: Annotated[Path, typer.Option(metavar="FILE", help="Day-ahead prices.", show_default=False)],
    imbalance: Annotated[Path, typer.Option(metavar="FILE", help="Imbalance prices, such as TenneT's download.")],
    series: Annotated[Path | None, typer.Option(metavar="CSV", help="Load and PV. Default: the site file's.")] = None,
    area: Area = None,
    first: Annotated[datetime | None, _day("--from", "The first day. What is earlier is only learned from.")] = None,
    last: Annotated[datetime | None, _day("--to", "The last day.")] = None,
    skip_gaps: Annotated[bool, typer.Option("--skip-gaps", help="Leave out days with missing prices.")] = False,
    sweep: Annotated[
        bool, typer.Option("--sweep", help="Also try efficiencies of 0.5 to 1, and half to four times the capacity.")
    ] = False,
    efficiency: Annotated[
        list[float] | None, _amount("SHARE", 0.05, 1, "Also try this one-way battery efficiency. Repeatable.")
    ] = None,
    capacity_kwh: Annotated[
        list[float] | None, _amount("KWH", 0.1, 1e7, "Also try this battery capacity. Repeatable.")
    ] = None,
    state_error: Annotated[
        float, _amount("SHARE", 0, 1, "Forecast the wrong direction of imbalance in this share of quarter-hours.")
    ] = 0,
    load_error_kw: Annotated[float, _amount("KW", 0, 1e6, "Give the load forecast this error (RMSE).")] = 0,
    seed: Annotated[int, typer.Option(min=0, help="The random seed of the simulated forecast errors.")] = 1,
    report: ReportFile = None,
    as_json: Json = False,
) -> None:
    """Replay a battery on the day-ahead and imbalance markets."""
    from gateway.cli.market import Sweeps, run_market
    from gateway.studies.market.history import MarketSources
    from gateway.studies.market.replay import Errors

    days = (first.date() if first else None, last.date() if last else None)
    sources, errors = (
        MarketSources(prices, imbalance, series, area, *days, skip_gaps),
        Errors(state_error, load_error_kw, seed),
    )
    run_market(site, sources, errors, Sweeps(sweep, efficiency or [], capacity_kwh or []), report, as_json=as_json)


@app.command("import")
def import_command(
    site: Site,
    records: Annotated[ImportKind, _records(ImportKind, "What the file holds.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV or xlsx, with the columns that `export` prints.")],
) -> None:
    """Add past sessions or meter values to the ledger. They serve forecasts and replays. Stop the gateway first."""
    from gateway.cli.imports import import_records

    import_records(site, records.value, file)


@app.command()
def export(site: Site, records: Annotated[ExportKind, _records(ExportKind, "What to print.")]) -> None:
    """Print the ledger's records as CSV, or a problem as JSON."""
    from gateway.cli.export import export_records

    export_records(site, records.value)


@app.command()
def backup(site: Site, file: Annotated[Path, typer.Argument(metavar="FILE", help="The copy to write.")]) -> None:
    """Copy the ledger into one checked file. The gateway may run."""
    from gateway.cli.backup import back_up_ledger

    back_up_ledger(site, file)


@app.command()
def restore(site: Site, file: Annotated[Path, typer.Argument(metavar="FILE", help="A backup.")]) -> None:
    """Put a backup in the ledger's place. What was there is kept beside it. Stop the gateway first."""
    from gateway.cli.backup import restore_ledger

    restore_ledger(site, file)


@app.command()
def recover(site: Site, file: Annotated[Path, typer.Argument(metavar="FILE", help="A damaged ledger.")]) -> None:
    """Merge what can be read from a damaged file into the ledger. That file is not changed. Stop the gateway first."""
    from gateway.cli.recover import recover_ledger

    recover_ledger(site, file)


@app.command("prices")
def prices_command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A price download.")],
    area: Area = None,
    timezone: Annotated[
        str | None,
        typer.Option(help="The time zone for the output (UTC if unset), and for reading local times in a plain table."),
    ] = None,
) -> None:
    """Print a downloaded price file as CSV, per kWh."""
    from gateway.cli.prices import print_prices

    print_prices(file, area, timezone)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Exit with 2 on bad input, and with 1 on any other failure."""
    # More threads gain nothing on problems of this size, and are very slow when a core is busy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(arguments, prog_name="sitegate")
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        sys.exit(1)
    except (OSError, SolverError) as error:
        print(f"sitegate: {error}", file=sys.stderr)
        sys.exit(1)
