"""Tables 1 and 2 of Chan and Lai (2007), every column, beside exact values. Run: python scripts/tables.py"""

import warnings

import exact

import jaxis as jx

PATHS = 10_000  # as in the paper
# Each entry as printed: the estimate, its standard error, and the power of ten.
TABLE_1 = {
    10: [(1.04, 0.03, -1), (1.1, 0.3, -1), (1.04, 0.01, -1)],
    20: [(2.0, 0.1, -2), (1.91, 0.03, -2), (2.02, 0.03, -2)],
    40: [(1.1, 0.3, -3), (1.25, 0.02, -3), (1.25, 0.02, -3)],
    60: [(2, 1, -4), (0.93, 0.02, -4), (0.96, 0.02, -4)],
    80: [None, (7.4, 0.2, -6), (7.4, 0.2, -6)],
    100: [None, (5.9, 0.1, -7), (5.9, 0.1, -7)],
}
TABLE_2 = {
    (20, 5, 50): [(3.0, 0.2, -2), (3.19, 0.05, -2)],
    (25, 5, 50): [(9, 1, -3), (8.57, 0.08, -3)],
    (30, 5, 50): [(3.1, 0.6, -3), (2.75, 0.03, -3)],
    (35, 5, 50): [(5, 2, -4), (5.58, 0.07, -4)],
    (40, 10, 100): [(4, 2, -4), (7.3, 0.3, -4)],
    (50, 10, 100): [None, (3.37, 0.09, -5)],
    (60, 10, 100): [None, (1.82, 0.04, -6)],
    (70, 10, 100): [None, (9.2, 0.2, -8)],
}


def line(column, printed, result, truth):
    """Each estimate with its distance from the truth in its own standard errors."""
    show = lambda value, error: f"{value:.3e} ± {error:.1e} ({(value - truth) / error:+5.1f})" if value else "no hits"
    paper = "" if printed == () else show(*(x * 10.0 ** printed[2] for x in printed[:2])) if printed else "no hits"
    ours = show(result.probability, result.std_error)
    print(f"  {column:24}{paper:31}{ours:29}{'warned' * bool(result.warnings)}", flush=True)


def main():
    warnings.simplefilter("ignore", jx.JaxisWarning)
    print(f"{'Table 1':26}{'printed':31}jaxis")
    for n, printed in TABLE_1.items():
        (model, event), truth = jx.examples.two_sided_markov(n), exact.table_1(n)
        print(f"n = {n}: exact {truth:.5e}")
        columns = {
            "direct": jx.proposals.direct(model),
            "one tilt, to 1.5": jx.proposals.finite(model, [1.5]),
            "mixture (4.9)": jx.proposals.dominating(model, event),
        }
        for (name, proposal), entry in zip(columns.items(), printed, strict=True):
            line(name, entry, jx.estimate(model, event, n, proposal=proposal, paths=PATHS), truth)
    print(f"\n{'Table 2':26}{'printed':31}jaxis")
    for row, (direct, weighted) in TABLE_2.items():
        (model, event), truth = jx.examples.regime_switching(*row), exact.table_2(*row)
        print(f"c, n0, n1 = {row}: quadrature {truth:.5e}")
        run = lambda model=model, event=event, key=row[0], **options: jx.estimate(model, event, key, **options)
        line("direct", direct, run(proposal=jx.proposals.direct(model), paths=PATHS), truth)
        line("grid (4.10)", weighted, run(proposal=jx.proposals.grid(model, event, row[0] ** -0.5), paths=PATHS), truth)
        line("auto, to 0.1%", (), run(rel_error=0.001), truth)
        if truth > 1e-4:
            line("direct, 1e7 paths", (), run(proposal=jx.proposals.direct(model), paths=10**7), truth)


if __name__ == "__main__":
    main()
