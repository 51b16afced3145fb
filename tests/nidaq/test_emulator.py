"""The emulated device under plain nidaqmx calls, with no driver involved."""

from contextlib import ExitStack

import nidaqmx
import numpy as np
import pytest
from nidaqmx.constants import AcquisitionType, Coupling, DigitalWidthUnits, ExcitationSource, RegenerationMode, TaskMode
from nidaqmx.errors import DaqError, DaqReadError
from nidaqmx.stream_readers import AnalogMultiChannelReader
from nidaqmx.stream_writers import AnalogSingleChannelWriter, CounterWriter

from daq_sampler.config.plant import PlantSection
from daq_sampler.errors import DeviceError
from daq_simulator.nidaq import emulate
from tests.nidaq.rigs import CDAQ, DAC_DELAY_S, DELTA_SIGMA, USB_6002, WatchedBench

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*Warning 200010")
COUNTER_OUT = "/Dev1/Ctr0InternalOutput"
SCANNED = CDAQ | {"emulated_device": "cdaq-9205"}
SENSOR = DELTA_SIGMA | {"outputs": [{"channel": "ai1", "iepe_current_a": 0.002}]}


class Desk:
    def __init__(self, stack, **options):
        self.bench = WatchedBench(PlantSection(numerator=[100.0], denominator=[1.0, 100.0]))
        self._stack = stack
        stack.enter_context(emulate("driver", options, self.bench))

    def task(self):
        return self._stack.enter_context(nidaqmx.Task())

    def output(self, levels_v, rate_hz=1000.0, name="Dev1/ao0", **timing):
        task = self.task()
        task.ao_channels.add_ao_voltage_chan(name)
        task.timing.cfg_samp_clk_timing(rate_hz, samps_per_chan=max(2, len(levels_v)), **timing)
        if len(levels_v):
            AnalogSingleChannelWriter(task.out_stream).write_many_sample(np.array(levels_v, float))
        return task

    def counter(self, high, low, trigger="/Dev1/ao/SampleClock", dtype=np.uint32):
        task = self.task()
        task.co_channels.add_co_pulse_chan_ticks("Dev1/ctr0", "/Dev1/20MHzTimebase", initial_delay=low[0])
        task.timing.cfg_implicit_timing(samps_per_chan=len(high))
        if trigger:
            task.triggers.start_trigger.cfg_dig_edge_start_trig(trigger)
        CounterWriter(task.out_stream).write_many_sample_pulse_ticks(np.array(high, dtype), np.array(low, dtype))
        return task

    def inputs(self, scans, rate_hz=1000.0, device="Dev1", range_v=5.0, **timing):
        task = self.task()
        for name in ("ai0", "ai1"):
            task.ai_channels.add_ai_voltage_chan(f"{device}/{name}", min_val=-range_v, max_val=range_v)
        task.timing.cfg_samp_clk_timing(rate_hz, samps_per_chan=scans, **timing)
        return task


@pytest.fixture
def desk():
    with ExitStack() as stack:
        yield lambda **options: Desk(stack, **options)


def read(task, scans):
    values_v = np.empty((2, scans))
    AnalogMultiChannelReader(task.in_stream).read_many_sample(values_v, scans, timeout=1.0)
    return values_v


def start(*tasks):
    for task in tasks:
        task.start()


def test_counter_ticks_time_the_samples_and_output_samples_drive_the_plant(desk):
    at = desk()
    inputs = at.inputs(3, source=COUNTER_OUT)
    start(inputs, at.counter(high=[2000, 8000, 5], low=[10_000, 48_000, 332_000]), at.output([1.0] * 10 + [3.0] * 20))
    u_v, y_v = read(inputs, 3)
    began_s = at.bench.updates[0, 0] - DAC_DELAY_S
    assert at.bench.conversions_s(0) - began_s == pytest.approx([0.0005, 0.003, 0.02], abs=2e-7)
    assert at.bench.conversions_s(1) - at.bench.conversions_s(0) == pytest.approx(11e-6)
    assert u_v == pytest.approx([1, 1, 3], abs=3e-4)
    t = np.array([0.0005, 0.003, 0.02]) + 11e-6 - DAC_DELAY_S
    assert y_v == pytest.approx(1 - np.exp(-100 * t) + 2 * (t > 0.01) * (1 - np.exp(-100 * (t - 0.01))), abs=4e-4)


def test_an_input_started_after_its_clock_misses_pulses(desk):
    at = desk()
    inputs = at.inputs(3, source=COUNTER_OUT)
    start(at.counter([4] * 3, [100, 100_000, 100_000], trigger=""), inputs)
    with pytest.raises(DaqReadError) as raised:
        read(inputs, 3)
    assert (raised.value.error_code, raised.value.samps_per_chan_read) == (-200284, 2)


def start_after_the_trigger(at):
    inputs = at.inputs(5)
    inputs.triggers.start_trigger.cfg_dig_edge_start_trig("/Dev1/ao/StartTrigger")
    start(at.output([0.0] * 100), inputs)
    read(inputs, 1)


def clock_in_mid_scan(at):
    inputs = at.inputs(3, source=COUNTER_OUT)
    start(inputs, at.counter([4] * 3, [100, 1000, 300], trigger=""))
    read(inputs, 3)


def leave_unread(at):
    inputs = at.inputs(100, sample_mode=AcquisitionType.CONTINUOUS)
    start(inputs)
    at.bench.wait_until(0.2)
    read(inputs, 1)


def leave_unfed(at):
    output = at.output([], sample_mode=AcquisitionType.CONTINUOUS)
    output.out_stream.regen_mode = RegenerationMode.DONT_ALLOW_REGENERATION
    AnalogSingleChannelWriter(output.out_stream).write_many_sample(np.zeros(10))
    start(output)
    output.wait_until_done(1.0)


def change_while_running(at):
    start(inputs := at.inputs(100))
    inputs.timing.samp_clk_rate = 10.0


def convert_too_slowly(at):
    inputs = at.inputs(5, rate_hz=10_000.0)
    inputs.timing.ai_conv_rate = 15_000.0
    start(inputs)


def set_a_fixed_delay(at):
    inputs = at.inputs(5)
    inputs.timing.delay_from_samp_clk_delay_units = DigitalWidthUnits.SECONDS
    start(inputs)


def excite(at, current_a=0.002, coupling=Coupling.AC, scans=5):
    inputs = at.task()
    for name in ("ai0", "ai1"):
        channel = inputs.ai_channels.add_ai_voltage_chan(f"cDAQ1Mod1/{name}")
        channel.ai_coupling = coupling
    channel.ai_excit_src, channel.ai_excit_val = ExcitationSource.INTERNAL, current_a
    inputs.timing.cfg_samp_clk_timing(2048.0, samps_per_chan=scans)
    start(inputs)
    return inputs


@pytest.mark.parametrize(
    ("options", "mistake", "code"),
    [
        ({}, lambda at: at.output([0.0] * 3), -200692),
        (USB_6002, set_a_fixed_delay, -200077),
        (SCANNED, lambda at: at.inputs(5, device="cDAQ1Mod1").timing.ai_conv_rate, -200452),
        ({"drive": "Dev2/ao0"}, lambda at: at.inputs(5).ai_channels.add_ai_voltage_chan("Dev2/ai0"), -200558),
        (CDAQ, lambda at: excite(at, coupling=Coupling.DC), -200452),
        (DELTA_SIGMA, lambda at: excite(at, current_a=0.004), -200077),
        (DELTA_SIGMA, lambda at: excite(at, coupling=Coupling.DC), -201172),
        ({}, start_after_the_trigger, -200284),
        ({}, clock_in_mid_scan, -200019),
        ({}, leave_unread, -200279),
        ({}, leave_unfed, -200290),
        ({}, change_while_running, -200557),
        ({}, convert_too_slowly, -200081),
        ({}, lambda at: start(at.output([])), -200462),
        ({}, lambda at: start(*[at.inputs(100)] * 2), -200479),
        ({}, lambda at: start(at.inputs(100), at.inputs(100)), -50103),
        ({}, lambda at: at.output([0.0, 10.1]), -200561),
        ({}, lambda at: at.output([0.0, 0.0], rate_hz=4e6), -200077),
        ({}, lambda at: at.output([0.0, 0.0], name="Dev1/ao4"), -200170),
        ({}, lambda at: at.inputs(5, device="Dev2"), -200220),
        ({}, lambda at: start(at.inputs(5, range_v=11.0)), -200077),
        ({}, lambda at: start(at.inputs(5, rate_hz=6e5)), -200332),
        ({}, lambda at: start(at.inputs(5, source="/Dev1/Ctr9InternalOutput")), -89120),
        ({"drive": "Dev2/ao0"}, lambda at: start(at.inputs(5, source="/Dev2/ao/SampleClock")), -89125),
        ({"emulated_device": "usb-6002"}, lambda at: start(at.inputs(5, source="/Dev1/ao/SampleClock")), -89136),
        ({}, lambda at: at.counter([4, 4], [4, 1]), -200689),
        ({"emulated_device": "m-series"}, lambda at: at.counter([4, 4], [4, 4]), -200077),
        (DELTA_SIGMA, lambda at: start(at.inputs(5, device="cDAQ1Mod1", source="/cDAQ1/PFI0")), -200077),
    ],
)
def test_mistakes_get_nis_error_codes(desk, options, mistake, code):
    with pytest.raises(DaqError) as raised:
        mistake(desk(**options))
    assert raised.value.error_code == code


def test_ticks_of_the_wrong_type_are_refused(desk):
    with pytest.raises(TypeError, match="uint32"):
        desk().counter([4, 4], [4, 4], dtype=np.int64)


def test_an_output_regenerates_unless_told_not_to_and_holds_its_level_when_stopped(desk):
    at = desk()
    start(output := at.output([1.25, 2.5], sample_mode=AcquisitionType.CONTINUOUS))
    at.bench.wait_until(at.bench.now_s + 0.0035)
    output.stop()
    assert at.bench.updates[1].tolist() == [1.25, 2.5, 1.25, 2.5, 1.25]
    assert at.bench.clean(0, np.array([9.0]))[0] == 1.25


@pytest.mark.parametrize(
    ("options", "device", "asked_hz", "made_hz"),
    [
        ({}, "Dev1", 30_000.0, 100e6 / 3333),
        ({"emulated_device": "m-series"}, "Dev1", 30_000.0, 20e6 / 666),
        (DELTA_SIGMA, "cDAQ1Mod1", 10_000.0, 51_200 / 5),
        (DELTA_SIGMA, "cDAQ1Mod1", 100.0, 51_200 / 31),
    ],
)
def test_rates_are_coerced(desk, options, device, asked_hz, made_hz):
    inputs = desk(**options).inputs(5, asked_hz, device)
    inputs.control(TaskMode.TASK_COMMIT)
    assert inputs.timing.samp_clk_rate == pytest.approx(made_hz, rel=1e-12)


def test_a_delta_sigma_input_is_late_filtered_and_ac_coupled_by_default(desk):
    at = desk(**DELTA_SIGMA)
    t = np.arange(32_000) / 62_500
    inputs = at.inputs(1000, 2048.0, "cDAQ1Mod1")
    inputs.triggers.start_trigger.cfg_dig_edge_start_trig("/cDAQ1/ao/StartTrigger")
    start(inputs, at.output((t > 0.1) + np.sin(2 * np.pi * 1500 * t), 62_500.0, "cDAQ1Mod2/ao0"))
    u_v = read(inputs, 1000)[0]
    assert np.argmax(u_v > 0.5) == pytest.approx(0.1 * 2048 + 40, abs=1)
    since_step_s = (np.arange(1000) - 40) / 2048 - 0.1
    assert u_v[300:] == pytest.approx(np.exp(-np.pi * since_step_s[300:]), abs=0.02)


def test_output_rates_are_coerced_to_the_nearest(desk):
    assert desk().output([0.0, 0.0], 100e6 / 400.6).timing.samp_clk_rate == 100e6 / 401


def test_the_count_of_updates_is_lost_at_a_stop(desk):
    at = desk()
    start(output := at.output([0.0] * 100))
    at.bench.wait_until(at.bench.now_s + 0.0105)
    assert output.out_stream.total_samp_per_chan_generated == 11
    output.stop()
    assert (at.bench.updates.shape[1], output.out_stream.total_samp_per_chan_generated) == (12, 2**64 - 1)


def test_a_usb_device_that_is_only_polled_stalls_until_it_is_read(desk):
    at = desk(**USB_6002)
    start(inputs := at.inputs(1000))
    at.bench.wait_until(0.1)
    counts = [inputs.in_stream.avail_samp_per_chan for _ in range(30)]
    assert (counts[0], counts[-1]) == (98, 0)
    read(inputs, 1)
    assert inputs.in_stream.avail_samp_per_chan == 97


def test_a_sensors_bias_leaves_through_the_capacitor(desk):
    at = desk(**SENSOR)
    plain_v, sensor_v = read(excite(at, scans=2000), 2000)
    times_s = (np.arange(2000) - 40) / 2048
    assert not plain_v.any()
    assert sensor_v[100:] == pytest.approx(np.minimum(11 * np.exp(-np.pi * times_s[100:]), 5), rel=2e-3)


def test_a_sensors_bias_fills_the_range_with_dc_coupling(desk):
    at = desk(**SENSOR | {"emulated_device": "cdaq-9231"})
    assert read(excite(at, coupling=Coupling.DC, scans=200), 200)[1, 100:] == pytest.approx(5.0)


def test_a_sensor_without_current_gives_nothing(desk):
    at = desk(**SENSOR)
    start(at.output([1.0] * 500, name="cDAQ1Mod2/ao0"))
    u_v, y_v = read(excite(at, current_a=0.0, scans=200), 200)
    assert u_v.max() > 0.9
    assert not y_v.any()


def test_one_emulation_at_a_time_and_the_package_is_left_as_it_was():
    original = nidaqmx.utils._select_interpreter
    with ExitStack() as stack:
        Desk(stack)
        with pytest.raises(DeviceError, match="already running"):
            Desk(stack)
    assert nidaqmx.utils._select_interpreter is original
