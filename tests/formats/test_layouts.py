"""The same samples, as instruments and programs lay them out."""

import os
from pathlib import Path

import numpy as np
import pytest

from daq_sampler.jobs.analysis.estimate import estimate
from tests.formats.experiment import CLEAN, COUNT, EVEN_T, Y2, T, U, Y, assert_right, read, rows, with_line

PLAIN = rows("{t},{u},{y}")


def beside(settings, pattern):
    """Settings to the left of the first rows."""
    lines = rows(pattern).splitlines()
    return "".join(line.replace("@", settings[k] if k < len(settings) else ",,") + "\n" for k, line in enumerate(lines))


TDS = ["Record Length,4.8e+01,", "Sample Interval,4.0e-03,", "Trigger Point,2.4e+01,", ",,", ",,", ",,", "Source,CH1,"]
TDS += ["Vertical Units,V,", "Vertical Scale,1.0e+00,", "Horizontal Units,s,", "Pt Fmt,Y,", "Probe Atten,1.0e+01,"]
DPO = ['"Record Length",48,"Points"', '"Sample Interval",4e-003,s', '"Trigger Point",24,"Samples"', '"",,']

IRREGULAR = {
    "no headings": PLAIN,
    "other names": "a,b,c\n" + PLAIN,
    "t, x and y": "t,x,y\n" + PLAIN,
    "columns reversed": "y,u,t\n" + rows("{y},{u},{t}"),
    "columns reversed, in German": "Ausgang [V];Eingang [V];Zeit [ms]\n" + rows("{y};{u};{ms:.1f}", comma=True),
    "output first": "Time,Output voltage,Input voltage\n" + rows("{t},{y},{u}"),
    "other columns between": "t,temperature,u,note,y\n" + rows("{t},{y2},{u},fine,{y}"),
    "constant columns first": "run,rig,time,a,b\n" + rows("7,left,{t},{u},{y}"),
    "a temperature named T": "T (°C),Time (s),a,b\n" + rows("{y2},{t},{u},{y}"),
    "tektronix mdo": "Model,MDO3024\nFirmware Version,1.30\n\nWaveform Type,ANALOG,ANALOG\nHorizontal Units,s,s\n"
    "Horizontal Scale,0.04,0.04\nSample Interval,4e-03,4e-03\nRecord Length,48,48\nGating,0% to 100%,0% to 100%\n"
    "Probe Attenuation,10,10\nVertical Units,V,V\nVertical Scale,0.5,0.5\n,,\n,,\nLabel,,\nTIME,CH1,CH2\n" + PLAIN,
    "tektronix mso": "Model,MSO44\n\nChannel,CH1,,Channel,CH2\nHorizontal Units,s,,Horizontal Units,s\n"
    "Vertical Units,mV,,Vertical Units,V\n,,,,\nTIME,CH1,,TIME,CH2\n" + rows("{t},{mu},,{t},{y}"),
    "tektronix tds, two channels": beside(TDS, "@,{t:16.12f},{u:10.5f},,@,{t:16.12f},{y:10.5f},"),
    "tektronix dpo, two channels": beside(DPO, "@,{t},{u},,@,{t},{y}"),
    "rigol ds1000e": "X,CH1,CH2,\nSecond,Volt,Volt,\n" + rows("{t},{u},{y},"),
    "rigol with an unnamed time": ",CH 1 (V),CH 2 (V)\n" + PLAIN,
    "rigol mso5000": "Time(s),CH1V,CH2V\n" + rows("{t:+.6E},{u:+.6E},{y:+.6E}"),
    "rigol pairs": "X(CH1),Y(CH1),X(CH2),Y(CH2)\n" + rows("{t},{u},{t},{y}"),
    "siglent": "Record Length,Analog:48\nSample Interval,CH1:0.004 CH2:0.004\nVertical Units,CH1:mV CH2:V,,\n"
    "Horizontal Units,s,,\nModel Number,SDS1104X-E\nSource,CH1,CH2\nSecond,Value,Value\n" + rows("{t},{mu},{y}"),
    "siglent, settings beside": "Record Length,48,,Source,CH1,CH2\nSample Interval,4e-3,,Second,Volt,Volt\n"
    + beside(["Vertical Unit,CH1:V CH2:V,", "Vertical Scale,CH1:1.00,", "Horizontal Scale,0.02,"], "@,{t},{u},{y}"),
    "keysight infiniivision": "x-axis,1,2\nsecond,Volt,Volt\n" + rows("{ms:+.1f}E-03,{u:+.5E},{y:+.5E}"),
    "keysight infiniium": ",Channel 1,Channel 2\nPoints:,48,48\nXInc:,4.0E-03,4.0E-03\nXOrg:,0.0E+00,0.0E+00\n"
    "Date:,19 NOV 2025,19 NOV 2025\nTime:,14:23:42,14:23:42\nX Units:,second,second\nY Units:,Volt,Volt\n"
    "Time Tags (Channel 1),Channel 1,Channel 2\n" + PLAIN,
    "lecroy": "LECROYHDO6104,1234,Waveform\nSegments,1,SegmentSize,48\nSegment,TrigTime,TimeSinceSegment1\n"
    "#1,24-Feb-2026 16:34:36,0   \nTime,Ampl,Ampl\n" + PLAIN,
    "rohde & schwarz": "in s,C1 in mV,C2 in V\n" + rows("{t},{mu},{y}"),
    "picoscope": "Time,Channel A,Channel B\n(ms),(V),(mV)\n\n" + rows("{ms},{u},{my}"),
    "picoscope, German": "Zeit;Kanal A;Kanal B\n(ms);(mV);(V)\n\n" + rows("{ms:.8f};{mu:.8f};{y:.8f}", comma=True),
    "digilent": "#Digilent WaveForms Acquisition\n#Date Time: 2026-02-13 10:00:00.123\n#Sample rate: 250Hz\n"
    "#Trigger: Source: Channel 1 Type: Edge Level: 0 V\n\nTime (s),Channel 1 (V),Channel 2 (V)\n" + PLAIN,
    "saleae": "Time [s],Channel 0,Channel 1\n" + PLAIN,
    "saleae 1": "Time[s], Channel 0-Analog, Channel 1-Analog\n" + rows("{t:.15f}, {u}, {y}"),
    "moku": "% Moku:Go Data Logger\n% Input 1, DC, 1 MOhm, 10 Vpp\n% Acquisition rate: 2.5e+02 Hz, Precision mode\n"
    "% Acquired 2026-02-13 T 10:00:00 +0100\n% Time (s), Input 1 (V), Input 2 (V)\n" + rows("{t:.10e}, {u}, {y}"),
    "instrument sockets are not roles": "TIME ms, IN1, IN2, OUT1\n" + rows("{ms}, {u}, {y}, {y2}"),
    "sockets in words": "Time (s),Input A (V),Input B (V),Output A (V)\n" + rows("{t},{u},{y},{y2}"),
    "ltspice": "time\tV(in)\tV(out)\n" + rows("{t:.15e}\t{u:e}\t{y:e}"),
    "plecs": '"Time / s","Vm1:Measured voltage / mV","Vm2:Measured voltage / V"\n' + rows("{t},{mu},{y}"),
    "campbell": '"TOA5","rig","CR1000"\n"Seconds","RECORD","a","b"\n"","RN","mV","Volts"\n"","","Smp","Smp"\n'
    + rows("{t},{i},{mu},{y}"),
    "pandas": ",t,u,y\n" + rows("{i},{t},{u},{y}"),
    "pandas, twice saved": ",Unnamed: 0,a,b,c\n" + rows("{i},{i},{t},{u},{y}"),
    "pandas, filtered": ",a,b,c\n" + rows("{us},{t},{u},{y}"),
    "pandas, no names": "0,1,2\n" + PLAIN,
    "pandas, index and no names": ",0,1,2\n" + rows("{i},{t},{u},{y}"),
    "pandas, time as the index": ",u,y\n" + PLAIN,
    "an index and no headings": rows("{n},{t},{u},{y}"),
    "a sample number": "Sample,Time (ms),a,b\n" + rows("{n},{ms},{u},{y}"),
    "a sample number second": "Time (ms),Sample,a,b\n" + rows("{ms},{n},{u},{y}"),
    "R write.csv": '"","a","b","c"\n' + rows('"{n}",{t},{u},{y}'),
    "R write.csv2": '"";"t";"u";"y"\n' + rows('"{n}";{t};{u};{y}', comma=True),
    "R write.table": '"t" "u" "y"\n' + rows('"{n}" {t} {u} {y}'),
    "R write.table with tabs": "y\tu\tt\n" + rows("{n}\t{y}\t{u}\t{t}"),
    "numpy savetxt": "# t u y\n" + rows("{t:.18e} {u:.18e} {y:.18e}"),
    "numpy savetxt, headings with commas": "# t_ms,u_mV,y_V\n" + rows("{ms} {mu} {y}"),
    "numpy savetxt, headings with spaces": "# time (ms) u (mV) y (V)\n" + rows("{ms},{mu},{y}"),
    "a remark on the unit": "# Bench 2, time in ms\n" + rows("{ms},{u},{y}"),
    "matlab": rows("  {t:15.7e} {u:15.7e} {y:15.7e}"),
    "matlab rows": "".join("".join(f"{v:16.7e}" for v in row) + "\n" for row in (T, U, Y)),
    "named rows": "".join(f"{n}," + ",".join(map(str, row)) + "\n" for n, row in (("y", Y), ("t", T), ("u", U))),
    "matlab timetable": "Time,u,y\n" + rows("{t} sec,{u},{y}"),
    "fortran": rows("{t:.6E} {u:.6E} {y:.6E}").replace("E", "D"),
    "aligned, names with spaces": "  Time (ms)   Drive level (mV)   Sensor 2 (V)\n"
    + rows("{ms:10.1f}{mu:14.2f}{y:16}"),
    "aligned with double tabs": "t [ms]\tu\ty\n" + rows("{ms}\t\t{u}\t\t{y}"),
    "spaces and decimal commas": "t u y\n" + rows("{t} {u} {y}", comma=True),
    "markdown": "| t (ms) | u | y |\n|---|---|---|\n" + rows("| {ms} | {u} | {y} |"),
    "arduino": "Starting...\nADC ok\nmillis,in,out\n" + rows("{ms},{u},{y}"),
    "arduino micros": "micros,a0,a1\n" + rows("{us},{u},{y}"),
    "units in cells": "t,u,y\n" + rows("{ms} ms,{mu}mV,{y} V"),
    "excel, a sep line": "sep=;\nt;u;y\n" + rows("{t};{u};{y}"),
    "excel, quoted decimal commas": "t,u,y\n" + rows('"{t}","{u}","{y}"', comma=True),
    "excel, an empty first column": ";;;\n;Run 4;;\n;t;u;y\n" + rows(";{t};{u};{y}", comma=True),
    "excel, sums beside the table": "t,u,y,,gain,2.5\n"
    + with_line(rows("{t},{u},{y},,,"), 1, f"{T[0]},{U[0]},{Y[0]},,max,3"),
    "excel, English thousands": "t (us)\tu (mV)\ty\n" + rows("{us:,}\t{mu:,.2f}\t{y}"),
    "excel, German thousands": "t (µs);u (mV);y\n" + rows("{us:,};{mu:,.2f};{y}").translate({44: 46, 46: 44}),
    "excel, French thousands": "Temps (µs);Entrée (mV);Sortie (V)\n"
    + rows("{us:,};{mu:,.2f};{y}").translate({44: 0x202F, 46: 44}),
    "excel, Swiss thousands": "t (µs);u (mV);y\n" + rows("{us:,};{mu:,.2f};{y}").replace(",", "’"),
    "three decimals": "t (ms);u;y\n" + rows("{ms:.3f};{u};{y}", comma=True),
    "a mark for each column": "t;u;y\n"
    + rows("{t};{u};{y}", comma=True).replace("\n0,", "\n0.").replace("0,", "0.", 1),
    "typographic minus signs": CLEAN.replace("-", "−"),
    "headings in capitals": "TIME (MS),INPUT (MV),OUTPUT (V)\n" + rows("{ms},{mu},{y}"),
    "slashes before units": "t/ms;U1/mV;U2/V\n" + rows("{ms};{mu};{y}"),
    "units joined to names": "timeMs,ch1_mv,ch2_v\n" + rows("{ms},{mu},{y}"),
    "labview graph": "Time (ms) - Plot 0\tAmplitude - Plot 0\tTime (ms) - Plot 1\tAmplitude - Plot 1\n"
    + rows("{ms}\t{u}\t{ms}\t{y}"),
    "a unit as the time's name": "ms,out,in\n" + rows("{ms},{y},{u}"),
    "a column with no heading": "t (ms),u,y\n" + rows("{ms:.1f},{u},{y},{y2}"),
    "channels backwards": "CH2,CH1,Time\n" + rows("{y},{u},{t}"),
    "tektronix peak detect": "TIME,CH1,CH1 Peak Detect,CH2,CH2 Peak Detect\n" + rows("{t},{u},{y2},{y},{y2}"),
    "alarms between channels": "Scan,Time,101 (mVDC),Alarm 101,102 (VDC),Alarm 102\n" + rows("{n},{t},{mu},0,{y},0"),
    "wide brackets": "時間（ms）,入力（mV）,出力［V］\n" + rows("{ms},{mu},{y}"),
    "units within names": "ms_since_start,mV_in,V_out\n" + rows("{ms},{mu},{y}"),
    "a unit in two words": "Milli second,a (M V),b\n" + rows("{ms},{mu},{y}"),
    "a function as a name": "millis(),a,b\n" + rows("{ms},{u},{y}"),
    "line breaks in cells": '"Time\n(ms)","Input\n(mV)",Output,Remark\n' + rows('{ms},{mu},{y},"two\nlines"'),
    "an inch mark in the title": 'Pipe 2"\nValve 1"\n' + CLEAN,
    "Russian": "Время, мс;Вход, мВ;Выход, В\n" + rows("{ms};{mu};{y}", comma=True),
    "names as R mends them": "Time..ms.,Input..mV.,Output..V.\n" + rows("{ms},{mu},{y}"),
    "names as MATLAB mends them": "Time_ms_,Input_mV_,Output_V_\n" + rows("{ms},{mu},{y}"),
    "colons in commented headings": "% Time (ms)    V1 (mV), Point: 1    V2 (V), Point: 2\n" + rows("{ms}  {mu}  {y}"),
    "settings for each pair": "Source,CH1,Source,CH2\nVertical Units,mV,Vertical Units,V\n"
    "Horizontal Units,S,Horizontal Units,S\nWaveform Data,,Waveform Data,\n" + rows("{t},{mu},{t},{y}"),
    "x, y1 and y2": "x,y1,y2\n" + PLAIN,
    "a column of steps": "time,dt,a,b\n" + rows("{t},{y2},{u},{y}"),
    "units alone": "ms,mV,V\n" + rows("{ms},{mu},{y}"),
    "units in a labelled row": "Name,time,a,b\nUnit,ms,mV,V\n" + rows(",{ms},{mu},{y}"),
    "units with gaps": "time,a,b\nms,,\n" + rows("{ms},{u},{y}"),
    "units above the names": "ms,mV,V\ntime,a,b\n" + rows("{ms},{mu},{y}"),
    "units that are not known": "time,a,b\nms,counts,furlongs\n" + rows("{ms},{u},{y}"),
    "group names above": "Values,,\nt,u,y\n-,-,-\n" + PLAIN,
    "settings below the headings": "t (ms),u,y\nRange,10.0,5.0\n" + rows("{ms},{u},{y}"),
    "a table of settings above": "Range,Gain,Offset\n10,1.5,0\n\nt (ms),u,y\n" + rows("{ms},{u},{y}"),
    "more settings than rows": "".join(f"Setting {k},{k}.5\n" for k in range(70)) + CLEAN,
    "a count of rows first": f"{COUNT}\n" + PLAIN,
    "comments between rows": CLEAN.replace("\n", "\n# gain 2, as before\n", 9),
    "blank lines between rows": CLEAN.replace("\n", "\r\r\n"),
    "a footer": CLEAN + "\nEnd of data\nMean,0.1,0.2\nMax,1,2\nSamples: 48\n",
    "a row cut short at the end": CLEAN + "0.61,0.3",
    "an empty row": with_line(CLEAN, 9, CLEAN.split("\n")[8] + "\n,,"),
    "two files joined": with_line(CLEAN, 30, CLEAN.split("\n")[29] + "\n\ufefft,u,y"),
    "remarks with commas": "t,u,y,remark\n" + rows('{t},{u},{y},"gain 2, 3"'),
    "a remark in one row": with_line(CLEAN, 9, CLEAN.split("\n")[8] + ",door opened"),
    "rows reversed": "t,u,y\n" + "\n".join(PLAIN.splitlines()[::-1]),
    "rows sorted by value": "t,u,y\n" + "\n".join(sorted(PLAIN.splitlines(), key=lambda row: row[-2:])),
    "rows sorted by the input": "t,u,y\n" + "\n".join(sorted(PLAIN.splitlines(), key=lambda r: float(r.split(",")[1]))),
    "logger padding": CLEAN + "\0" * 100,
}

EVEN = {
    "rigol": ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-2.4e-01,4.0e-03,\n" + rows("{i},{u},{y},"), -0.24),
    "rigol, reversed and in lower case": (
        ",increment,start,ch2,ch1,x\n,4e-03,-2.4e-01,Volt,Volt,Sequence\n" + rows(",,,{y},{u},{i}"),
        -0.24,
    ),
    "rigol dho": ("CH1V,CH2V,t0 =-2.400000e-01, tInc = 4.000000e-03,\n" + rows("{u},{y},,"), -0.24),
    "rigol, saved by German Excel": (
        "X;CH1;CH2;Start;Increment\nSequence;Volt;Volt;-2,40E-01;4,00E-03\n" + rows("{i};{u};{y};;", comma=True),
        -0.24,
    ),
    "settings labelled in the first column": (
        '"TraceName","CH1","CH2"\n"VUnit","V","mV"\n"HResolution",4.0E-03,4.0E-03\n"HOffset",0,0\n"HUnit","s","s"\n'
        '"Date","2026/02/13","2026/02/13"\n' + rows(",{u},{my}"),
        0,
    ),
    "a rate in a comment": ("# Sample rate: 0.25 kHz\nCH1,CH2\n" + rows("{u},{y}"), 0),
    "a rate with its unit in the key": ("Sampling Rate (Hz),250\n\nu,y\n" + rows("{u},{y}"), 0),
    "an interval before a rate": (
        "Sample Rate,1GSa/s\nTime interval :,4.00ms\nindex,CH1,CH2\n" + rows("{i},{u},{y}"),
        0,
    ),
    "an interval with its unit beside": ("Sample Interval,4,ms\nCH1,CH2,CH3\n" + rows("{u},{y},{y2}"), 0),
    "an interval in the horizontal unit": ("Horizontal Units,ms\nSample Interval,4\n" + rows("{u},{y}"), 0),
    "labview waveforms": (
        "waveform\t[0]\t[1]\nt0\t13.02.2026  10:00:00,000000\t13.02.2026  10:00:00,000000\ndelta t\t0,004\t0,004\n\n"
        "time\tY[0]\tY[1]\n"
        + "".join(f"13.02.2026  10:00:{row}\n" for row in rows("{t:09.6f}\t{u}\t{y}", EVEN_T, comma=True).splitlines()),
        0,
    ),
}


@pytest.mark.parametrize("name", IRREGULAR)
def test_layout(tmp_path, name):
    assert_right(read(tmp_path, IRREGULAR[name]))


@pytest.mark.parametrize("name", EVEN)
def test_evenly_spaced_layout(tmp_path, name):
    text, start_s = EVEN[name]
    assert_right(read(tmp_path, text), start_s + EVEN_T)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    text = "Prüfstand\nTime (µs)\tInput (mV)\tOutput (V)\n" + rows("{us}\t{mu}\t{y}")
    assert_right(read(tmp_path, text.replace("\n", ending).encode(encoding)))


def test_channels_keep_their_own_times(tmp_path):
    text = "Time,CH1,Time,CH2\n" + "".join(f"{t},{u},{t + 11e-6},{y}\n" for t, u, y in zip(T, U, Y, strict=True))
    assert_right(read(tmp_path, text), np.c_[T, T + 11e-6])


def test_numbered_outputs_are_all_read(tmp_path):
    assert_right(read(tmp_path, "t,y2,u,y\n" + rows("{t},{y2},{u},{y}")), values=(U, Y, Y2))


def test_the_choice_is_told(tmp_path):
    data = read(tmp_path, "Time (ms),Force (kN),Travel (counts),Spare\n" + rows("{ms},{u},{y},{y2}") + "Total,1,2,3\n")
    assert data.notes == (
        "Time: column 1 'Time (ms)' in ms. Input: column 2 'Force (kN)' (kN turned into N). "
        "Output: column 3 'Travel (counts)'. Not used: column 4 'Spare'.",
        "Left out below the table: line 50 'Total,1,2,3'.",
    )
    assert [(channel.name, channel.unit) for channel in data.channels] == [("Force", "N"), ("Travel", "counts")]
    assert_right(data, values=(1000 * U, Y))


def test_a_deleted_row_does_not_shift_counted_times(tmp_path):
    data = read(tmp_path, with_line(EVEN["rigol"][0], 13, ""))
    assert_right(data, np.delete(EVEN_T - 0.24, 10), np.delete([U, Y], 10, axis=1))


def test_a_long_file_with_one_gap(tmp_path):
    table = np.c_[np.arange(80_000) / 1000, np.random.default_rng(0).integers(-999, 999, (80_000, 2)) / 8]
    text = "t;u;y\n" + "".join(f"{t};{u};{y}\n" for t, u, y in table.tolist()).replace(".", ",")
    data = read(tmp_path, with_line(text, 70_002, "70;n/a;1"))
    t, *values = np.delete(table, 70_000, axis=0).T
    assert_right(data, t, values, ["missed-samples"])
    assert "line 70002" in data.warnings[0].message


def test_shared_lab_files():
    if "DAQ_SAMPLER_TEST_DATA" not in os.environ:
        pytest.skip("DAQ_SAMPLER_TEST_DATA is not set")
    paths = [p for p in Path(os.environ["DAQ_SAMPLER_TEST_DATA"], "lab-files").iterdir() if p.suffix != ".md"]
    f_hz = np.array([7, 19.3, 41.7])
    assert paths
    for path in paths:
        is_timed_exactly = path.name != "rounded-step.lvm"  # plain least squares would trust its step
        response = estimate(path, frequencies_hz=f_hz, plain=is_timed_exactly).response[0]
        np.testing.assert_allclose(response, 1 / (1 + 1j * f_hz / 20), rtol=1e-4, err_msg=path.name)
