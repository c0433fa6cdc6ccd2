"""Fitting claim laws and the claim rate."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import optimize, special, stats

import finetti as fi
from finetti.arrays import Array
from finetti.cli.commands import finetti
from finetti.studies import fitting_laws
from finetti.studies.fitting_report import FitReport

TRUTHS: dict[str, dict[str, Any]] = {
    "exponential": {"mean": 3.0},
    "gamma": {"shape": 2.5, "mean": 3.0},
    "weibull": {"shape": 0.7, "mean": 3.0},
    "lognormal": {"log_sd": 1.1, "mean": 3.0},
    "lomax": {"shape": 2.5, "scale": 4.0},
    "exponential-mixture": {"weights": [0.8, 0.2], "rates": [1.0, 0.1]},
}
LAWS = {law.kind: law for law in (fi.Exponential, fi.Gamma, fi.Weibull, fi.Lognormal, fi.Lomax, fi.ExponentialMixture)}


def drawn(name: str, count: int, threshold: float | None = None, seed: int = 1) -> Array:
    return LAWS[name](**TRUTHS[name], threshold=threshold).sample(np.random.default_rng(seed), count)


def in_scipy(name: str, first: float, second: float) -> Any:
    if name == "gamma":
        return stats.gamma(first, scale=second / first)
    if name == "weibull":
        return stats.weibull_min(first, scale=second / special.gamma(1 + 1 / first))
    if name == "lognormal":
        return stats.lognorm(first, scale=second * math.exp(-(first**2) / 2))
    return stats.lomax(first, scale=second)


def saved(folder: Path, losses: Array, dates: Any = None) -> Path:
    rows = ["Loss", *losses] if dates is None else ["Date,Loss", *map("{},{}".format, dates, losses)]
    (path := folder / "claims.csv").write_text("".join(f"{row}\n" for row in rows), encoding="utf-8")
    return path


def warns(report: FitReport, words: str) -> bool:
    return any(words in warning for warning in report.warnings)


@pytest.mark.parametrize(
    ("name", "peer"),
    [("gamma", stats.gamma), ("weibull", stats.weibull_min), ("lognormal", stats.lognorm), ("lomax", stats.lomax)],
)
def test_fits_match_scipy_with_the_location_at_zero(name: str, peer: Any) -> None:
    losses = drawn("lomax", 800)
    ours, theirs = fi.fit(losses).fits[name], peer(*peer.fit(losses, floc=0))
    assert next(iter(ours.parameters.values())) == pytest.approx(theirs.args[0], rel=1e-3)
    assert ours.law.moment(1) == pytest.approx(theirs.mean(), rel=1e-3)
    assert -1e-9 <= ours.log_likelihood - theirs.logpdf(losses).sum() < 1e-4
    assert ours.aic == pytest.approx(4 - 2 * ours.log_likelihood)
    assert ours.law.survival(0.0) == 1


@pytest.mark.parametrize("name", ["gamma", "weibull", "lognormal", "lomax"])
def test_a_truncated_fit_is_the_peak_of_the_conditional_likelihood(name: str) -> None:
    losses = drawn(name, 1000, threshold=1.5)
    ours = fi.fit(losses, threshold=1.5).fits[name]

    def loss(parameters: Array) -> float:
        law = in_scipy(name, *parameters)
        return float(len(losses) * law.logsf(1.5) - law.logpdf(losses).sum())

    peak = np.array(list(ours.parameters.values()))
    assert ours.log_likelihood == pytest.approx(-loss(peak), rel=1e-10)
    assert optimize.minimize(loss, peak, method="Nelder-Mead").fun > loss(peak) - 1e-8
    steps = np.diag(1e-4 * peak)
    bends = [
        [loss(peak + a + b) - loss(peak + a - b) - loss(peak - a + b) + loss(peak - a - b) for a in steps]
        for b in steps
    ]
    errors = 2e-4 * peak * np.sqrt(np.diag(np.linalg.inv(bends)))
    assert list(ours.standard_errors.values()) == pytest.approx(errors, rel=1e-3)


@pytest.mark.parametrize("threshold", [None, 1.5])
@pytest.mark.parametrize("name", TRUTHS)
def test_known_parameters_are_recovered(name: str, threshold: float | None) -> None:
    report = fi.fit(drawn(name, 20_000, threshold), threshold=threshold)
    found, aics = report.fits[name], [each.aic for each in report.fits.values()]
    for key, truth in TRUTHS[name].items():
        assert (np.abs(np.subtract(found.parameters[key], truth)) < 3.5 * np.array(found.standard_errors[key])).all()
    assert aics == sorted(aics)
    assert found.aic < aics[0] + 4
    assert report.law.threshold == threshold
    assert not warns(report, "abruptly")


@pytest.mark.parametrize("threshold", [0.0, 1.0])
@pytest.mark.parametrize("name", ["gamma", "weibull", "lognormal", "lomax"])
def test_two_standard_errors_cover_the_truth_nineteen_times_in_twenty(name: str, threshold: float) -> None:
    family, covered = getattr(fitting_laws, name.title()), []
    for seed in range(100):
        with np.errstate(all="ignore"):
            found = family(fitting_laws.Sample(drawn(name, 2000, threshold, seed), threshold)).estimate()
        scores = [(found.parameters[key] - truth) / found.standard_errors[key] for key, truth in TRUTHS[name].items()]
        covered.append(scores)
    assert (np.mean(np.abs(covered) < 2, axis=0) >= 0.89).all()
    assert np.std(covered, axis=0) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_any_money_unit_gives_the_same_digits(unit: float) -> None:
    losses = drawn("weibull", 2000, 0.5)
    plain, scaled = fi.fit(losses, threshold=0.5), fi.fit(losses * unit, threshold=0.5 * unit)
    assert list(plain.fits) == list(scaled.fits)
    assert not plain.failures
    for name, each in plain.fits.items():
        assert scaled.fits[name].log_likelihood + 2000 * math.log(unit) == pytest.approx(each.log_likelihood, rel=1e-10)
        for key, value in each.parameters.items():
            factor = {"mean": unit, "scale": unit, "rates": 1 / unit}.get(key, 1)
            assert np.divide(scaled.fits[name].parameters[key], factor) == pytest.approx(value, rel=1e-7)


def test_a_pareto_tail_is_found_at_the_edge_and_stops_no_other_fit() -> None:
    losses = 5 * ((np.arange(500) + 0.5) / 500) ** (-1 / 1.5)
    losses[0] *= 10
    report = fi.fit(losses, threshold=5)
    assert report.fits["lomax"].parameters["shape"] == pytest.approx(1 / np.log(losses / 5).mean(), rel=1e-5)
    assert isinstance(report.law, fi.Lomax)
    assert "Pareto" in report.fits["lomax"].remark
    assert all("shape runs to zero" in report.failures[name] for name in ("gamma", "weibull"))
    assert "without end" in report.failures["lognormal"]
    assert warns(report, "no finite variance")


def test_light_tails_give_no_lomax_and_no_mixture() -> None:
    assert set(fi.fit(drawn("gamma", 500)).failures) == {"lomax", "exponential-mixture"}


def test_a_best_fit_that_misses_the_mean_is_noticed() -> None:
    assert warns(fi.fit(1 + drawn("weibull", 5000) ** 1.5), "times that of the losses")
    assert not fi.fit(drawn("lognormal", 5000)).warnings


def test_an_unstated_threshold_is_noticed() -> None:
    losses = drawn("lognormal", 500, threshold=2)
    assert warns(fi.fit(losses), "abruptly")
    assert not warns(fi.fit(losses, threshold=2), "abruptly")
    assert not warns(fi.fit(np.random.default_rng(1).gamma(50, size=500)), "abruptly")


def test_losses_on_the_threshold_are_kept_and_zeros_are_not() -> None:
    losses = np.round(drawn("gamma", 2000))
    above, positive = fi.fit(losses, threshold=2), fi.fit(losses)
    assert above.count == (losses >= 2).sum()
    assert above.mean == pytest.approx(losses[losses >= 2].mean())
    assert positive.count == np.count_nonzero(losses) < 2000
    assert "Left out as zero" in positive.remarks[0]


@pytest.mark.parametrize("losses", [[7.0], [7.0] * 50])
def test_one_size_gives_only_the_exponential_and_a_warning(losses: list[float]) -> None:
    report = fi.fit(losses)
    assert {name: dict(each.parameters) for name, each in report.fits.items()} == {"exponential": {"mean": 7}}
    assert report.warnings


@pytest.mark.parametrize(
    ("losses", "options", "message"),
    [
        ([1, 2], {"threshold": 3}, "threshold: no loss exceeds 3: the largest is 2"),
        ([1, 2], {"threshold": -1}, "threshold: must be zero or a positive"),
        ([1, 2], {"threshold": math.nan}, "threshold: must be zero or a positive"),
        ([1, 2], {"column": "Loss"}, "column: says how to read a file"),
        ([1, -2], {}, "claims: entry 2 is -2"),
        ([1, math.nan], {}, "claims: entry 2 is nan"),
        ([0, 0], {}, "every entry is zero"),
        ([], {}, "must be a list of numbers"),
    ],
)
def test_bad_input_gets_a_plain_message(losses: list[float], options: dict[str, Any], message: str) -> None:
    with pytest.raises(fi.InputError, match=message):
        fi.fit(losses, **options)


@pytest.mark.parametrize("spacing", ["D", "M", "Y"])
def test_the_claim_rate_counts_kept_losses_over_the_whole_period(tmp_path: Path, spacing: str) -> None:
    dates = np.repeat(np.arange("2016", "2020", dtype=f"datetime64[{spacing}]").astype("datetime64[D]"), 3)
    losses = drawn("gamma", len(dates))
    report = fi.fit(saved(tmp_path, losses, dates[::-1]), threshold=2)
    assert report.claim_rate == pytest.approx((losses >= 2).sum() / 4, rel=1e-3)
    assert report.claim_rate_standard_error == pytest.approx(math.sqrt(report.count) / 4, rel=1e-3)
    assert not warns(report, "dated")


def test_a_stray_date_is_noticed(tmp_path: Path) -> None:
    dates = np.append(np.datetime64("2002-03-01"), np.arange("2020", "2021", dtype="datetime64[D]"))
    assert warns(fi.fit(saved(tmp_path, drawn("gamma", len(dates)), dates)), "between 2002-03-01 and 2020-01-01")


@pytest.mark.parametrize("name", [*TRUTHS, "no mean"])
def test_the_printed_process_loads_as_the_best_fit(tmp_path: Path, name: str) -> None:
    heavy = fi.Lomax(shape=0.7, scale=2).sample(np.random.default_rng(1), 3000)
    path = saved(tmp_path, heavy if name == "no mean" else drawn(name, 3000))
    printed = CliRunner().invoke(finetti, ["fit", str(path), "--threshold", "0.25"])
    problem = tmp_path / "problem.toml"
    table = printed.stdout[printed.stdout.index("[process]\n") :]
    problem.write_text(f'start = 10\n{table}\n[objective]\nkind = "ruin"\n', encoding="utf-8")
    process, report = fi.load(problem).process, fi.fit(path, threshold=0.25)
    assert isinstance(process, fi.CramerLundberg)
    assert process.claim_rate == report.count
    assert process.claims.survival([0.25, 1, 10]) == pytest.approx(report.law.survival([0.25, 1, 10]), rel=1e-5)
    assert (process.loading is None) == ("no finite mean" in printed.stderr) == (name == "no mean")


def test_the_command_prints_the_result_as_json(tmp_path: Path) -> None:
    path = saved(tmp_path, drawn("lomax", 300))
    printed = json.loads(CliRunner().invoke(finetti, ["fit", str(path), "--json"]).stdout)
    assert printed == fi.fit(path).to_dict()
    assert (printed["count"], printed["claim_rate"]) == (300, None)


def test_the_result_is_immutable_and_recommends_the_best_law() -> None:
    report = fi.fit(drawn("lognormal", 2000))
    assert report.recommendation.startswith("Model claims with the lognormal law; it leads")
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.count = 1  # type: ignore[misc]
    with pytest.raises(TypeError):
        report.fits["gamma"].parameters["shape"] = 1  # type: ignore[index]


def test_the_plot_shows_quantiles_and_mean_excesses() -> None:
    import matplotlib.pyplot as plt

    losses = np.sort(drawn("lognormal", 2000))
    report = fi.fit(losses)
    figure = report.plot()
    quantiles, excesses = figure.axes
    observed, fitted = np.asarray(quantiles.lines[1].get_data())
    law = in_scipy("lognormal", *report.fits["lognormal"].parameters.values())
    assert fitted == pytest.approx(law.ppf((np.searchsorted(losses, observed) + 0.5) / 2000), rel=1e-6)
    levels, means = np.asarray(excesses.lines[0].get_data())
    assert means == pytest.approx([losses[losses > level].mean() - level for level in levels])
    plt.close(figure)
