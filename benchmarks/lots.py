"""python -m benchmarks.lots: the α and β of the rule for lots, on simulated calibrations and lots."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import stats

from assayline.chemometrics import Limit, solve_thresholds
from assayline.chemometrics.lines import fit_sample_line
from assayline.chemometrics.lots import Moments, Part, decide_lot, is_excursion
from benchmarks.reporting import Targets

SAMPLES, REPLICATES, BETWEEN, WITHIN, LIMIT = 60, 3, 0.2, 0.3, 80.0


class Case(NamedTuple):
    """`spread` is the standard deviation of the true content within the lot."""

    kind: str
    party: str
    measurements: int
    spread: float


def new_line(random):
    sample = np.repeat(np.arange(SAMPLES), REPLICATES)
    reference = random.uniform(77, 85, SAMPLES)
    errors = random.normal(0, BETWEEN, SAMPLES)[sample] + random.normal(0, WITHIN, len(sample))
    return fit_sample_line(reference[sample], reference[sample] + errors, sample)


def new_lot(random, case, line, mean):
    """The calibration errs alike on all of it."""
    noise = random.normal(0, np.hypot(case.spread, WITHIN / REPLICATES**0.5), case.measurements)
    values = line.concentration(mean + random.normal(0, BETWEEN) + noise)
    return values, Part(line, REPLICATES, Moments(len(values), values.mean(), values.var() * len(values)))


def simulate(case, trials):
    """Each trial has a calibration of its own. The simple rules are tried on the lot that lies at the limit."""
    random, limit, wrong = np.random.default_rng(1), Limit(case.kind, LIMIT, benefit_of_doubt=case.party), Counter()
    # CDβ is stated as a multiple of the estimated error. The promise is for that multiple of the true one.
    independent = (case.spread**2 + WITHIN**2 / REPLICATES) / case.measurements
    for _ in range(trials):
        line = new_line(random)
        values, part = new_lot(random, case, line, LIMIT)
        decision, worst = decide_lot(limit, [part]), max(values, key=limit.excess)
        of_line = (BETWEEN**2 + WITHIN**2 / REPLICATES) * (1 / line.n + (LIMIT - line.mean) ** 2 / line.sum_of_squares)
        true_error = np.sqrt(BETWEEN**2 + of_line + independent)
        far = LIMIT + ((decision.upper or decision.lower).cd_beta - LIMIT) * true_error / decision.standard_error
        at_far = decide_lot(limit, [new_lot(random, case, line, far)[1]])
        good, bad = (decision, at_far) if case.party == "producer" else (at_far, decision)
        wrong["alpha"] += not good.compliant
        wrong["beta"] += bad.compliant
        wrong["held"] += decision.compliant and is_excursion(limit, part, worst, len(values))
        single = solve_thresholds(Limit(case.kind, LIMIT), line)
        wrong["any failure"] += not single.decide(line.intercept + line.slope * worst, REPLICATES).compliant
        critical = stats.t.isf(0.025 if case.kind == "target" else 0.05, len(values) - 1)
        wrong["plain mean"] += limit.excess(values.mean()) > critical * values.std(ddof=1) / len(values) ** 0.5
    return {name: count / trials for name, count in wrong.items()}


if __name__ == "__main__":
    cases = [Case("minimum", "producer", count, spread) for spread in (0, 0.5) for count in (3, 30, 1000)]
    cases += [Case("maximum", "consumer", 30, 0), Case("target", "producer", 30, 0)]
    print("| Limit | Doubt to | n | Spread | α | β | Held | Any failure | Plain mean |\n" + "|---" * 9 + "|")
    highest = 0
    for each in cases:
        rates = simulate(each, 10_000)
        print("|", " | ".join([*map(str, each), *(f"{100 * rate:.1f}" for rate in rates.values())]), "|", flush=True)
        highest = max(highest, rates["alpha"], rates["beta"])
    targets = Targets()
    targets.check("highest α or β of a lot, in %", 100 * highest, at_most=6.5)
    targets.finish()
