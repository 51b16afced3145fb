"""One response, as analysers, potentiostats, simulators and people lay it out."""

import numpy as np

F_HZ = np.geomspace(10, 1e5, 21)
G = 20 / (1 + 1j * F_HZ / 100) / (1 - (F_HZ / 8000) ** 2 + 0.3j * F_HZ / 8000)


def rows(pattern, order=slice(None), *, comma=False, g=G):
    """A line for each frequency. The pattern can use k, f, khz, w, g, re, im, neg, mag, milli, db, deg and rad."""
    lines = []
    for k, (f, value) in enumerate(zip(F_HZ[order].tolist(), g[order].tolist(), strict=True)):
        rad, mag = float(np.angle(value)), abs(value)
        parts = {"re": value.real, "im": value.imag, "neg": -value.imag, "mag": mag, "milli": 1e3 * mag, "rad": rad}
        parts |= {"db": float(20 * np.log10(mag)), "deg": float(np.degrees(rad)), "lag": float(-np.degrees(rad))}
        lines.append(pattern.format(k=k, n=k + 1, f=f, khz=f / 1e3, w=2 * np.pi * f, g=value, **parts))
    text = "\n".join(lines) + "\n"
    return text.replace(".", ",") if comma else text


DOWN = slice(None, None, -1)
BODE = "Frequency (Hz),Gain (dB),Phase (deg)\n" + rows("{f},{db},{deg}")
SETTINGS = "".join(f"  Setting {k}:    {k}\n" for k in range(60))
OVER_TIME = "OCVCURVE\tTABLE\t40\n\tPt\tT\tVf\tVm\n\t#\ts\tV\tV\n" + "".join(
    f"\t{k}\t{k / 4}\t{np.sin(k)}\t{np.cos(k)}\n" for k in range(40)
)
LAYOUTS = {
    "plain": BODE,
    "script": "omega_rad_s,magnitude,phase_rad\n" + rows("{w},{mag},{rad}"),
    "camel case": "freqHz,magDb,phaseDeg\n" + rows("{f},{db},{deg}"),
    "numpy": "# f_hz re im\n" + rows("{f:.12e} {re:.12e} {im:.12e}"),
    "numpy, complex": "# f G\n" + rows(" ({f:.9e}+0.0e+00j)  ({re:.9e}{im:+.9e}j)"),
    "pandas": ",f,H\n" + rows("{k},{f},{g}"),
    "matlab": "w,G\n" + rows("{w},{re:.9g}{im:+.9g}i"),
    "R": '"freq" "re" "im"\n' + rows('"{n}" {f} {re} {im}'),
    "german": "Messung 3\n\nFrequenz [kHz];Betrag [dB];Phase [°]\n" + rows("{khz};{db};{deg}", comma=True),
    "row of units": "Frequency\tCH2\tCH2\nkHz\tdB\tdeg\n" + rows("{khz}\t{db}\t{deg}"),
    "units alone": "Level and phase\nX,Y,X,Y\nHz,dB,Hz,deg\n" + rows("{f},{db},{f},{deg}"),
    "units in cells": "Frequency;Gain;Phase\n" + rows("{khz} kHz;{db} dB;{deg}°"),
    "any order": "Phase (deg),Frequency (Hz),Gain (dB)\n" + rows("{deg},{f},{db}", np.arange(21) * 8 % 21),
    "by hand": "f (Hz),Vin (V),Vout (mV),Phase lag (deg)\n" + rows("{f},1,{milli},{lag}"),
    "lock-in": "Frequency (Hz)\tR (V)\tTheta (deg)\n" + rows("{f}\t{mag}\t{deg}"),
    "sensor's sheet": "Frequency (Hz),Sensitivity (mV/g),Phase (deg)\n" + rows("{f},{milli},{deg}"),
    "scope": "#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)\n" + rows("{n},{f},0.2,{db},{deg}"),
    "named gain": "Freq,Amplitude (V),Gain CH2 (d B),Phase (deg)\n" + rows("{f},0.{n},{db},{deg}"),
    "settings first": "Start Frequency,10Hz\nAmplitude,1V\nPoints,21\nFrequency(Hz),CH2 Amplitude(dB),CH2 Phase(Deg)\n"
    + rows("{f},{db},{deg}"),
    "two traces": "Frequency (Hz);Trace 1: Gain: Magnitude (dB);Trace 2: Gain: Phase (°)\n" + rows("{f};{db};{deg}"),
    "repeated traces": 'Frequency (Hz);"Trace 1: Gain: Real ";"Trace 1: Gain: Imaginary ";"Trace 2: Gain: Real ";'
    '"Trace 2: Gain: Imaginary ";Trace 2: Gain: Phase (°)\n' + rows("{f};{re};{im};{re};{im};{deg}", comma=True),
    "relative channel": "#Start: 10 Hz\nFrequency (Hz),Channel 1 Magnitude (dB),Channel 2 Magnitude (dB),"
    "Channel 2 Phase (*)\n" + rows("{f},-0.0{k},{db},{deg}"),
    "commented": "% Sweep\n% Frequency (Hz), Channel 1 Magnitude (dBm), Channel 1 Phase (deg)\n"
    + rows("{f}, {db}, {deg}"),
    "network analyser": "!CSV A.01.01\nBEGIN CH1_DATA\nFreq(Hz),S11(DB),S11(DEG),S21(DB),S21(DEG)\n"
    + rows("{f},-{n},5,{db},{deg}")
    + "END\n",
    "audio": "* Measurement: filter\n*\n* Freq(Hz) SPL(dB) Phase(degrees)\n" + rows("{f} {db} {deg}"),
    "LTspice": "Freq.\tV(out)/V(in)\n" + rows("{f:.9e}\t({db:.9e}dB,{deg:.9e}°)"),
    "LTspice, cartesian": "Freq.\tV(out)\n" + rows("{f:.9e}\t{re:.9e},{im:.9e}"),
    "LTspice, both ends": "Freq.\tV(in)\tV(out)\n" + rows("{f:.9e}\t(0.0e+00dB,0.0e+00°)\t({db:.9e}dB,{deg:.9e}°)"),
    "ngspice": "Index   frequency       v(out)\n----------------\n" + rows("{k}\t{f:.9e}\t{re:.9e},\t{im:.9e}\t"),
    "SPICE functions": "frequency vdb(out) vp(out)\n" + rows("{f} {db} {rad}"),
    "SIMPLIS": "freq Gain Phase\n" + rows("{f} {db} {deg}"),
    "Gamry": f"EXPLAIN\nFREQINIT\tQUANT\t1e5\tInitial Freq. (Hz)\n{OVER_TIME}ZCURVE\tTABLE\n"
    "\tPt\tTime\tFreq\tZreal\tZimag\tZsig\tZmod\tZphz\n\t#\ts\tHz\tohm\tohm\tV\tohm\t°\n"
    + rows("\t{k}\t{n}\t{f}\t{re}\t{im}\t1\t{mag}\t{deg}", DOWN)
    + f"EXPERIMENTABORTED\tTOGGLE\tT\n{OVER_TIME}".replace("\tVm", "\tVm\tIm\tVu"),
    "BioLogic": f"EC-Lab ASCII FILE\n{SETTINGS}freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\t|Z|/Ohm\tPhase(Z)/deg\ttime/s\t"
    "Re(Y)/Ohm-1\tIm(Y)/Ohm-1\t\n" + rows("{f}\t{re}\t{neg}\t{mag}\t{deg}\t{n}\t{k}\t{n}", DOWN, comma=True),
    "ZPlot": f"{SETTINGS}  Freq(Hz)\tAmpl\tBias\tTime(Sec)\tZ'(a)\tZ''(b)\tGD\tErr\nEnd Comments\n"
    + rows("{f}\t0.01\t0\t{n}\t{re}\t{im}\t0\t0", DOWN),
    "Autolab": '""\n0,2,0,1\n21\n"  Freq (Hz)    Ampl     Time(Sec)   Z\'(a)    Z\'\'(b)    GD"\n'
    + rows("{f},0,0,{re},{im},0", DOWN),
    "Nova": "Index;Frequency (Hz);Z' (Ω);-Z'' (Ω);Z (Ω);-Phase (°);Time (s)\n"
    + rows("{n};{f};{re};{neg};{mag};{lag};{n}.5", DOWN),
    "CH Instruments": "High Frequency (Hz) = 1e+5\n\nFreq/Hz, Z'/ohm, Z\"/ohm, Z/ohm, Phase/deg\n\n"
    + rows("{f}, {re}, {im}, {mag}, {deg:.1f}", DOWN),
    "VersaStudio": "<Segment1>\nDefinition=Point #, Elapsed Time(s), Frequency(Hz), E Real, E Imag, Z Real, Z Imag, 0\n"
    "0,0,0,0,0,0,0\n" + rows("{n},{n},{f},{k},1,{re},{im}", DOWN) + "</Segment1>\n",
    "PowerSuite": "Frequency\t Zre\t Zimg\n" + rows("{f}\t {re}\t {im}"),
    "impedance analyser": "Frequency (Hz),Impedance (mOhm),Phase (deg)\n" + rows("{f},{milli},{deg}"),
    "Touchstone": "! One port\n# kHz S MA R 50\n" + rows("{khz} {mag} {deg} ! a remark"),
    "Touchstone, two ports": "# Hz S RI R 50\n" + rows("{f} 0.1 0.{n} {re} {im} 0.2 0 0.3 0"),
}
