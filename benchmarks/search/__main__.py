"""Search for invalid designs: `python -m benchmarks.search`. It exits with 1 if it finds any."""

from __future__ import annotations

import argparse
import gc
import sys

from joblib import Parallel, delayed

from benchmarks.search.designs import KINDS, Tally, Verdict, judge


def _judge_quickly(seed: int, number: int, raises: bool, kind: str) -> Verdict:
    # statsmodels collects garbage in every Holm adjustment, and would walk all that is loaded.
    gc.collect()
    gc.freeze()
    return judge(seed, number, raises, kind)


def _report(verdict: Verdict, options: argparse.Namespace) -> str:
    design, tally = verdict.design, verdict.confirming
    finding = " and ".join(verdict.faults) or "is within its limits"
    if verdict.is_excused:
        finding += f" (a known limit: {design.known_limit})"
    kind = f" --{options.kind}" if options.kind else ""
    return (
        f"Design {verdict.number} {finding}: {tally if tally.studies else verdict.screening}.\n"
        f"  {design.population}\n  {design.question}\n"
        f"  python -m benchmarks.search --seed {options.seed}{kind} --only {verdict.number}"
    )


def _totals(verdicts: list[Verdict]) -> str:
    judged = [verdict for verdict in verdicts if not verdict.design.is_published]
    ideal = [verdict.screening for verdict in judged if verdict.design.is_ideal]
    n_excused = sum(verdict.is_excused for verdict in verdicts)
    n_faulty = sum(bool(verdict.faults) for verdict in verdicts) - n_excused
    return (
        f"Of {len(verdicts):,} designs, {len(verdicts) - len(judged):,} ask for the Pearson test. "
        f"{n_faulty:,} have a fault, and {n_excused:,} more meet a known limit.\n"
        f"In the {len(ideal):,} with an ideal population: {sum(ideal, Tally())}."
    )


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.search", description=__doc__)
    parser.add_argument("--designs", type=int, default=1000, help="how many to draw")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of the designs to try")
    for kind in filter(None, KINDS):
        words = KINDS[kind].words
        parser.add_argument(
            f"--{kind}", action="store_const", const=kind, default="", dest="kind", help=words
        )
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default one per core")
    options = parser.parse_args(arguments)

    numbers = options.only or range(options.designs)
    # Whoever asks for single designs wants to see where they crash.
    raises = options.only is not None
    task = delayed(_judge_quickly)
    tasks = (task(options.seed, number, raises, options.kind) for number in numbers)
    verdicts = []
    for verdict in Parallel(options.jobs, return_as="generator", batch_size=1)(tasks):
        verdicts.append(verdict)
        if verdict.faults or options.only:
            print(_report(verdict, options), flush=True)
    print(_totals(verdicts))
    return int(any(verdict.faults and not verdict.is_excused for verdict in verdicts))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
