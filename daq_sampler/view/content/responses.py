"""The charts of a run's responses, the same in the window and the report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from daq_sampler.modelling.transfer_function import Model, model_of
from daq_sampler.response.estimate import has_unknown_delay, with_delay_errors
from daq_sampler.response.table import ratio_name
from daq_sampler.view.charts.chart import Chart
from daq_sampler.view.charts.curve import Curve
from daq_sampler.view.charts.response import FrequencyUnit, ResponseCharts
from daq_sampler.view.charts.sampling import line_uncertainty_chart, uncertainty_chart
from daq_sampler.view.charts.signals import record_chart, signal_charts
from daq_sampler.view.content.outline import Prediction
from daq_sampler.view.content.scene import Experiment, Findings, History


@dataclass(frozen=True, eq=False)
class Responses:
    experiment: Experiment
    findings: Findings
    true_curves: Callable[[int], tuple[Curve, ...]]
    unit: FrequencyUnit = "Hz"

    def model(self, row: int) -> Model | None:
        sink, source = self.findings.response.pair(row)
        return model_of(self.findings.models, sink.name, source.name)

    def charts(self, row: int) -> ResponseCharts:
        experiment, estimate = self.experiment, self.findings.response
        curves = self.true_curves(row)
        if (model := self.model(row)) and len(tones_hz := estimate.frequencies_hz[estimate.frequencies_hz > 0]):
            curves += (Curve.of_model(model.response, tones_hz),)
        return ResponseCharts(estimate, row, experiment.planned_hz, curves, self.unit, experiment.is_round)

    def uncertainty(self, row: int, history: History, prediction: Prediction | None) -> Chart:
        experiment, estimate = self.experiment, self.findings.response
        if has_unknown_delay(estimate):  # its phase is all error, and the target is for |G|
            estimate = with_delay_errors(estimate, counted=False)
        if self.findings.overall or experiment.outline is None:
            return line_uncertainty_chart(estimate, row, experiment.planned_hz, experiment.target, self.unit)
        return uncertainty_chart(estimate, row, history, prediction, experiment.target)

    def signals(self, row: int, *, of_input: bool = False) -> tuple[Chart, ...]:
        """The samples, and with tones the residuals. A round has the input that it drives first."""
        estimate, names = self.findings.response, [channel.name for channel in self.experiment.setup.channels]
        column = row % estimate.inputs if of_input else estimate.inputs + row // estimate.inputs
        name = estimate.channels[column].name
        channel = names.index(name) if name in names else column
        if self.experiment.is_broadband:
            return (record_chart(self.findings, channel),)
        return signal_charts(self.findings, self.experiment, channel)

    def grid(self, chart_of: Callable[[ResponseCharts], Chart], most_side: int) -> Sequence[Sequence[Chart]]:
        """A row for each output, and a column for each input."""
        estimate = self.findings.response
        outputs, inputs, _ = estimate.matrix.shape
        return [
            [
                replace(chart_of(self.charts(row)), title=ratio_name(estimate, row))
                for row in range(output * inputs, output * inputs + min(inputs, most_side))
            ]
            for output in range(min(outputs, most_side))
        ]
