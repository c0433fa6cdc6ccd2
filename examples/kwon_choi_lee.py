"""Tables 4.1 and 4.2 of Kwon, Choi and Lee (2014): the relative errors of six approximations, in percent."""

import finetti as fi

ERLANG = fi.Gamma(shape=3, mean=1)
WIKSTAD = fi.ExponentialMixture(weights=[0.0039793, 0.1078392, 0.8881815], rates=[0.014631, 0.190206, 5.514588])


def table(claims, loadings, surpluses, methods):
    """Prints a row for each loading and surplus, and returns the rows' errors."""
    print(f"loading  surplus   exact  {'  '.join(f'{name:>8}' for name in methods)}")
    rows = {}
    for loading in loadings:
        process = fi.CramerLundberg(claim_rate=1, loading=loading, claims=claims)
        report = fi.ruin(fi.Problem(process=process, objective=fi.Ruin(), start=0), at=surpluses, method="all")
        for place, exact in enumerate(report.points):
            errors = {name: 100 * abs(report.approximations[name].relative_errors[place]) for name in methods}
            cells = "  ".join(f"{error:{max(len(name), 8)}.3f}" for name, error in errors.items())
            print(f"{loading:7g}  {exact.state:7g}  {exact.value:6.3f}  {cells}")
            rows[loading, exact.state] = errors
    return rows


print("Table 4.1: Erlang claims of shape 3 and mean 1")
first = table(ERLANG, [0.25, 1, 4], [0.1, 0.25, 0.5, 0.75, 1, 1.25, 2.5], ["cramer", "tijms", "kwon-1", "kwon-2"])
print("\nTable 4.2: Wikstad's mixture of three exponential laws")
second = table(WIKSTAD, [0.05, 0.1, 0.15, 0.2, 0.25, 0.3], [0, 10, 100], ["de-vylder", "de-vylder-corrected"])

# Two of the paper's own entries. docs/papers.md lists those that differ.
assert abs(first[4, 0.5]["kwon-2"] - 4.967) < 0.06
assert abs(second[0.2, 10]["de-vylder-corrected"] - 8.126) < 0.02
