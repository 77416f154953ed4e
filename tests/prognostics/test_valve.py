import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

from ppl_nas import InputError, seeded
from ppl_nas.core.stepping import as_tensors, sensor_distributions
from ppl_nas.inference.simulation import simulate
from ppl_nas.models.valve import Valve, ValveConstants, ValveMotion
from ppl_nas.models.valve.constants import MODES, SAMPLED_SENSORS
from ppl_nas.models.valve.motion import gas_flux

LIVES = {
    "bottom_leak": (3e-7, 38),
    "internal_leak": (1e-9, 41),
    "spring": (0.15, 63),
    "friction": (25.0, 53),
}
FAST_WEAR = dict(zip(MODES, (3e-6, 1e-5, 8e-9, 2.0, 200.0), strict=True))


def life_of(model, cycles=70, **rates):
    run = simulate(model, range(1, cycles + 1), given=model.wearing(**rates), seed=1)
    return run, int(run.times[run.labels["failed"][0]][0])


def test_a_healthy_valve_has_the_known_stroke_times(valve):
    states = simulate(valve, [1, 2], given=valve.wearing(), seed=1).states
    assert states["open_time"][0] == pytest.approx(1.075, rel=0.002)
    assert states["close_time"][0] == pytest.approx(0.373, rel=0.002)


@pytest.mark.parametrize("skip_dwell", [True, False])
@pytest.mark.parametrize("mode", LIVES)
def test_the_four_lives(mode, skip_dwell):
    rate, cycles = LIVES[mode]
    run, life = life_of(Valve(skip_dwell=skip_dwell), **{mode: rate})
    assert life == cycles
    assert run.labels["spring_weak" if mode == "spring" else "opens_slowly"][0, life - 1]
    if mode == "bottom_leak":
        assert run.states["open_time"][0, life - 1] == pytest.approx(5.046, rel=0.002)


@pytest.mark.parametrize("mode", LIVES)
def test_the_reference_files_differ_only_by_their_noise(valve, reference_data, mode):
    data = pd.read_csv(reference_data / "valve" / f"{mode}.csv")
    run = simulate(valve, data["cycle"], given=valve.wearing(**{mode: LIVES[mode][0]}), seed=1)
    for name in ("open_time", "close_time"):
        errors = run.states[name][0] - data[name]
        assert math.sqrt(np.mean(errors**2)) < 0.01 * (1 + 3 / math.sqrt(2 * len(errors)))


def test_a_top_leak_ends_life_by_its_area_alone(valve):
    run, life = life_of(valve, top_leak=1.1e-6)
    assert life == math.ceil(4e-5 / 1.1e-6)
    assert run.labels["leak_large"][0, life - 1] and run.states["close_time"].max() < 5


def test_flow_chokes_at_the_critical_ratio_and_reverses():
    c, high = ValveConstants(), torch.full((4,), 1e6, dtype=torch.float64)
    low = torch.tensor([1e5, 5.28e5, 9e5, 1e6], dtype=torch.float64)
    flux = gas_flux(high, low, c)
    choked = 1e6 * math.sqrt(1.4 / (296.8 * 293) * (2 / 2.4) ** 6)
    assert flux.tolist() == pytest.approx([choked, choked, 0.6171 * choked, 0], rel=1e-3)
    assert torch.equal(gas_flux(low, high, c), -flux)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "port_area_m2": 2e-5,
            "mass_kg": 80,
            "heat_capacity_ratio": 1.66,
            "top_dead_volume_m3": 6e-4,
        },
    ],
)
def test_skipping_the_dwell_keeps_to_the_whole_cycle(changes):
    constants = ValveConstants(**changes)
    quick, whole = Valve(constants), Valve(constants, skip_dwell=False)
    assert quick.skip_dwell and not whole.skip_dwell
    random = np.random.default_rng(1)
    rates = {m: r * random.random(64) * (random.random(64) < 0.5) / 5 for m, r in FAST_WEAR.items()}
    ours, exact = (
        simulate(v, range(1, 41), n=64, given=v.wearing(**rates), seed=1) for v in (quick, whole)
    )
    working = ~exact.labels["failed"]
    for name in ("open_time", "close_time", *MODES):
        assert ours.states[name][working] == pytest.approx(exact.states[name][working], rel=0.01)
    assert np.abs(ours.labels["failed"].sum(1) - exact.labels["failed"].sum(1)).max() <= 1


def test_the_shortcut_is_dropped_when_there_is_no_time_to_settle():
    assert not Valve(ValveConstants(cycle_s=6, stroke_limit_s=2.5)).skip_dwell


def test_the_kernel_agrees_with_the_plain_program_on_all_six_sensors():
    # A short cycle with every mode at work, so that the plain form has few steps to take.
    constants = ValveConstants(cycle_s=4.4, stroke_limit_s=2.0, left_pressure_pa=3e5)
    rates, times = FAST_WEAR | {"top_leak": 2e-6}, [0.3, 0.8, 0.95, 2.0, 2.5, 2.55, 3.5, 4.4]
    plain, fast = ValveMotion(constants, rates=rates), Valve(constants)
    slow = simulate(plain, times, seed=1)
    quick = simulate(fast, [1], given=fast.wearing(**rates), seed=1)
    with seeded(1):
        moments = as_tensors({name: path[0] for name, path in slow.states.values.items()})
        expected = sensor_distributions(plain, moments, {})
        end = as_tensors({name: path[:, 0] for name, path in quick.states.values.items()})
        found = sensor_distributions(fast, end, {"sample_times": torch.tensor(times)})
    assert 0.1 < moments["position"][1] / constants.stroke_m < 0.9
    for name in SAMPLED_SENSORS:
        scale = float(expected[name].mean.max())
        assert found[name].mean[0].tolist() == pytest.approx(
            expected[name].mean.tolist(), abs=0.01 * scale
        )
    for mode in MODES:
        assert end[mode].item() == pytest.approx(moments[mode][-1].item(), rel=0.015)


def test_sampling_agrees_with_and_without_the_dwell(valve):
    rates = {mode: rate / 3 for mode, rate in FAST_WEAR.items()}
    inputs = {"sample_times": [[19.9, 0.5, 1.0, 3.0, 9.9, 10.25, 12.0, math.nan]] * 2}
    ours, exact = (
        simulate(v, [1, 2], given=v.wearing(**rates), inputs=inputs, seed=1).sensors
        for v in (valve, Valve(skip_dwell=False))
    )
    # The same seed gives both the same sensor noise.
    for name, sd in (("position", 5e-4), ("top_pressure", 2.5e4), ("bottom_pressure", 2.5e4)):
        assert np.abs(ours[name] - exact[name]).max() < 0.25 * sd


def test_opening_agrees_with_an_adaptive_solver_and_elastic_seals(valve):
    leak = 6e-6

    def flux(source, sink):
        ratio = max(min(source, sink) / max(source, sink), 0.52828)
        size = math.sqrt(7 / (296.8 * 293) * max(ratio ** (2 / 1.4) - ratio ** (2.4 / 1.4), 0))
        return math.copysign(max(source, sink) * size, source - sink)

    def slope(time, y):
        x, speed, top_kg, bottom_kg = y
        top = top_kg * 296.8 * 293 / (8.107e-4 + 8.107e-3 * (0.0381 - x))
        bottom = bottom_kg * 296.8 * 293 / (8.107e-4 + 8.107e-3 * x)
        force = (bottom - top) * 8.107e-3 - 48_000 * (x + 0.254) - 1.5e5 * 0.05067 - 50 * 9.81
        force += 1e9 * max(-x, 0) - 6000 * speed
        filling = 6.2e-6 * flux(5.272e6, bottom) - leak * time / 20 * flux(bottom, 101_325)
        return speed, force / 50, 6.2e-6 * flux(101_325, top), filling

    def arrives(time, y):
        return y[0] - 0.0381

    arrives.terminal = True
    gas = np.array([5.272e6 * (8.107e-4 + 8.107e-3 * 0.0381), 101_325 * 8.107e-4]) / (296.8 * 293)
    solved = solve_ivp(
        slope, (0, 5), [-6e-5, 0, *gas], "Radau", events=arrives, rtol=1e-5, atol=1e-7
    )
    run = simulate(valve, [1], given=valve.wearing(bottom_leak=leak), seed=1)
    assert run.states["open_time"][0, 0] == pytest.approx(solved.t_events[0][0], rel=0.002)


def test_health_falls_from_one_to_zero_at_the_end_of_life(valve):
    for mode, (rate, _) in LIVES.items():
        run, life = life_of(valve, **{mode: rate})
        state = as_tensors({name: path[0, :life] for name, path in run.states.values.items()})
        health = valve.health(state).numpy()
        assert health[0] > 0.96 and health[-1] == 0 < health[-3] and (np.diff(health) <= 0).all()
        used = valve.damage[mode].fraction(state)
        assert used[-3] < 1 < used[-1]


def test_a_higher_fluid_pressure_slows_opening_and_extreme_wear_stays_finite(valve):
    times = [
        simulate(valve, [1], given=valve.wearing(), inputs=inputs, seed=1)
        .states["open_time"]
        .item()
        for inputs in valve.loadings.values()
    ]
    assert times[1] > times[0] + 0.02
    rates = {mode: rate * np.logspace(0, 7, 50) for mode, rate in FAST_WEAR.items()}
    for given in (rates, *({mode: rate} for mode, rate in rates.items())):
        run = simulate(valve, [30], n=50, given=valve.wearing(**given), seed=1)
        assert run.labels["failed"].all()
        assert all(np.isfinite(values).all() for values in run.states.values.values())


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: ValveConstants(mass_kg=0), "mass_kg: must be positive"),
        (lambda: ValveConstants(stroke_m=math.nan), "stroke_m: must be positive"),
        (lambda: ValveConstants(stroke_limit_s=12), "under half of cycle_s"),
        (lambda: Valve(ValveConstants(supply_pressure_pa=1e6)), "a new valve cannot stroke"),
        (lambda: Valve(ValveConstants(port_area_m2=10)), "check the units"),
        (lambda: Valve(modes=["sprung"]), "did you mean 'spring'"),
        (lambda: Valve().wearing(spring=-1), "cannot be -1"),
        (lambda: ValveMotion(rates={"rust": 1}), "unknown damage mode"),
        (lambda: simulate(Valve(), [1.5]), "whole numbers of cycles"),
    ],
)
def test_bad_valves_are_refused(act, message):
    with pytest.raises(InputError, match=message):
        act()
