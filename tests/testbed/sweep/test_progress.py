from testbed.sweep.execution.progress import Forecast


def forecast_of(sim, mininet, at_once):
    runs = {f"sim{n}": "sim" for n in range(sim)}
    runs |= {f"mininet{n}": "mininet" for n in range(mininet)}
    return Forecast(runs, lambda: at_once)


def test_the_first_run_to_end_speaks_for_those_beside_it():
    forecast = forecast_of(33, 0, {"sim": 16})
    assert forecast.left_s is None
    forecast.ended("sim0", 60)
    assert forecast.left_s == 2 * 60


def test_mininet_runs_count_one_by_one_and_at_their_own_pace_once_it_is_known():
    forecast = forecast_of(2, 10, {"sim": 16, "mininet": 1})
    forecast.ended("sim0", 20)
    assert forecast.left_s == 20 + 10 * 20
    forecast.ended("sim1", 40)
    assert forecast.left_s == 10 * 30
    forecast.ended("mininet0", 90)
    assert forecast.left_s == 9 * 90


def test_it_follows_a_cluster_that_loses_its_workers():
    at_once = {"sim": 4}
    forecast = forecast_of(9, 0, at_once)
    forecast.ended("sim0", 10)
    assert forecast.left_s == 20
    at_once["sim"] = 0
    forecast.ended("sim1", 10)
    assert forecast.left_s == 70
