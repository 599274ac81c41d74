"""Bounds and statuses against planted optima that are exact, for every solver and both precisions."""

import argparse
import itertools
from collections.abc import Iterator, Sequence

from bench.report import Report
from tests import planted, planted_manifolds
from tests.verdicts import DEFAULT_TOL, PLANS, Limit, Outcome, all_limits, failures, solved_share, sweep

_MIN_SOLVED_SHARE = 0.95
# A round has 1,158 instances.
_ROUNDS = 9
_FAILURES_LISTED = 20
_COUNTS = "instances", "false bounds", "false verdicts", "solved"


def _sweep_plan(solver: str, bits: int, rounds: int, seeds: Iterator[int]) -> list[Outcome]:
    """Every form and limit of a solver's plan. Each takes fresh seeds from `seeds`."""
    plan = PLANS[solver]
    outcomes = []
    for with_trace, limit in itertools.product(plan.forms, all_limits(bits)):
        count = rounds * (plan.full_runs if limit == Limit() else plan.other_runs)
        outcomes += sweep(solver, bits, with_trace, seeds=itertools.islice(seeds, count), limits=[limit])
    return outcomes


def _report_failures(report: Report, failed: Sequence[Outcome]) -> None:
    title = f"The first {_FAILURES_LISTED} false bounds and verdicts"
    settings = ("solver", "bits", "max_trace", "family", "seed", "tol", "max_steps")
    report.table(title, *settings, "status", "objective", "bound", "value")
    for outcome in failed[:_FAILURES_LISTED]:
        run = (outcome.solver, outcome.bits, outcome.with_trace, outcome.family, outcome.seed, *outcome.limit)
        report.row(*run, outcome.status, outcome.objective, outcome.bound, outcome.value)


def _report_targets(report: Report, outcomes: Sequence[Outcome]) -> None:
    false_bounds = sum(outcome.is_false_bound for outcome in outcomes)
    false_verdicts = sum(outcome.is_false_verdict for outcome in outcomes)
    report.target(false_bounds == 0, f"no false bound: {false_bounds} in {len(outcomes):,} instances")
    report.target(false_verdicts == 0, f"no false verdict: {false_verdicts} in {len(outcomes):,} instances")
    # At this size the default solver is InteriorPoint.
    by_default = [outcome for outcome in outcomes if outcome.solver in ("default", "InteriorPoint")]
    for family in planted.STRICTLY_FEASIBLE:
        share = solved_share(each for each in by_default if each.bits == 32 and each.family == family)
        text = f"the default solver solves {_MIN_SOLVED_SHARE:.0%} of {family} in float32: {share:.1%}"
        report.target(share >= _MIN_SOLVED_SHARE, text)


def _counts(group: Sequence[Outcome]) -> tuple[object, ...]:
    false_bounds = sum(outcome.is_false_bound for outcome in group)
    false_verdicts = sum(outcome.is_false_verdict for outcome in group)
    return len(group), false_bounds, false_verdicts, f"{solved_share(group):.0%}"


def _report_families(report: Report, swept: Sequence[Outcome]) -> None:
    for family in dict.fromkeys(outcome.family for outcome in swept):
        group = [outcome for outcome in swept if outcome.family == family]
        report.row(group[0].solver, group[0].bits, family, *_counts(group))


def _table(report: Report) -> None:
    report.table("Each family", "solver", "bits", "family", *_COUNTS, is_detail=True)


def manifolds(options: argparse.Namespace, report: Report) -> None:
    _table(report)
    limits = all_limits(64)[:-1]  # the planted values are not exact enough to judge the tightest
    outcomes = planted_manifolds.sweep(planted_manifolds.KINDS, range(options.trials or 10), limits)
    _report_families(report, outcomes)
    if failed := failures(outcomes):
        _report_failures(report, failed)
    report.target(not failed, f"no false bound or verdict on a manifold: {len(failed)} in {len(outcomes)}")


def _run(report: Report, rounds: int) -> None:
    _table(report)
    seeds = itertools.count()
    sweeps = {}
    for solver, bits in itertools.product(PLANS, (32, 64)):
        sweeps[solver, bits] = _sweep_plan(solver, bits, rounds, seeds)
        _report_families(report, sweeps[solver, bits])
    title = f"Planted optima; the share solved is of the full runs at {DEFAULT_TOL:g}"
    report.table(title, "solver", "bits", *_COUNTS)
    for setting, swept in sweeps.items():
        report.row(*setting, *_counts(swept))
    outcomes = list(itertools.chain(*sweeps.values()))
    if failed := failures(outcomes):
        _report_failures(report, failed)
    _report_targets(report, outcomes)


def sample(options: argparse.Namespace, report: Report) -> None:
    _run(report, rounds=1)


def instances(options: argparse.Namespace, report: Report) -> None:
    _run(report, rounds=_ROUNDS)


PARTS = {"sample": sample, "instances": instances, "manifolds": manifolds}
QUICK = ["sample"]
DEFAULT = ["instances", "manifolds"]
