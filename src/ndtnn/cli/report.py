"""`ndtnn-report`: a sweep's jobs as a CSV table and an HTML page."""

import argparse
from pathlib import Path

from ndtnn.cli.exits import clean_exit
from ndtnn.cli.swept_keys import swept_values
from ndtnn.results.multirun import Multirun
from ndtnn.results.report import report_page
from ndtnn.results.storage import write_text


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="ndtnn-report", description="Write a sweep's report.")
    parser.add_argument("sweep", type=Path, help="a sweep's folder")
    parser.add_argument(
        "-o", "--output", type=Path, help="the folder to write to (default: the sweep's)"
    )
    options = parser.parse_args(arguments)
    with clean_exit():
        sweep = Multirun.read(options.sweep, swept_values(options.sweep))
        for name, text in (("runs.csv", sweep.as_csv()), ("report.html", report_page(sweep))):
            path = (options.output or options.sweep) / name
            write_text(path, text)
            print(path)
