"""Measure the figures of docs/reference/performance.md. Keep the machine otherwise idle.

Each section prints its tables, and writes them to SECTION.md in the output folder. The
performance page's tables are gathered in summary.md there.
"""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks import machine, sections
from benchmarks.bench import Bench
from benchmarks.processes import ROOT
from benchmarks.tables import Table, summary


def parser() -> argparse.ArgumentParser:
    titles = {name: sections.title(name) for name in sections.names()}
    titles["main"] = " ".join(sections.MAIN)
    listing = "\n".join(f"  {name:15}{title}" for name, title in titles.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"sections:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="default: all of them")
    parser.add_argument("--problems", nargs="+", help="built-in problems, in place of a section's")
    parser.add_argument("--dims", nargs="+", type=int, help="dimensions, in place of a section's")
    parser.add_argument("--levels", nargs="*", type=float, help="errors, in place of a section's")
    parser.add_argument(
        "--repeats", type=int, default=3, help="short runs to take the median of (default: 3)"
    )
    parser.add_argument(
        "--search", action="store_true", help="tune AMEn afresh, in place of its recorded settings"
    )
    parser.add_argument(
        "--patience",
        type=float,
        default=30,
        help="seconds for AMEn before a search ends or a solve may be cut off (default: 30)",
    )
    parser.add_argument(
        "--known",
        "--tables",
        type=Path,
        help="a folder of known values, as PROBLEM_dDIM_delta0.05.csv (default: tighter solves)",
    )
    parser.add_argument(
        "--wait",
        type=float,
        default=0,
        help="seconds, in all, to wait for a quiet machine and repeat disturbed runs (default: 0)",
    )
    parser.add_argument("--output", type=Path, default=ROOT / "outputs/benchmark")
    return parser


def run_section(name: str, bench: Bench) -> list[Table]:
    start, earlier, tables = time.perf_counter(), len(bench.timings), []
    with (bench.options.output / f"{name}.md").open("w", encoding="utf-8") as file:

        def say(text: str) -> None:
            print(text, end="\n\n", flush=True)
            print(text, end="\n\n", flush=True, file=file)

        say(f"## {sections.title(name)}")
        for table in sections.load(name).measure(bench):
            say(table.markdown())
            tables.append(table)
        others = max((timing.others for timing in bench.timings[earlier:]), default=0)
        say(
            f"{time.perf_counter() - start:.0f} s on {machine.description()}. "
            f"Beside a timed run, other processes used at most {others:.2f} cores."
        )
    return tables


def main() -> None:
    reader = parser()
    options = reader.parse_args()
    if unknown := sorted(set(options.sections) - {"main", *sections.names()}):
        reader.error(f"no section {unknown[0]}; choose from main, {', '.join(sections.names())}")
    if options.repeats < 1 or options.patience <= 0:
        reader.error("--repeats and --patience must be positive")
    if options.known and not options.known.is_dir():
        reader.error(f"--known: {options.known} is not a folder")
    options.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        bench, tables = Bench(options, Path(scratch)), []
        for name in sections.chosen(options.sections):
            tables += run_section(name, bench)
            if text := summary(tables):
                (options.output / "summary.md").write_text(f"{text}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
