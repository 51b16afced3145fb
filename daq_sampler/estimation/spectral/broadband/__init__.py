"""The spectral method for any input: a sweep, noise, a binary signal, impacts or a step.

Each bin of the whole record's DFT obeys Y(k) = G(k) U(k) + T(k) + N(k). G and the transient T are smooth, and U is not,
so a local rational model tells them apart (McKelvey and Guérin, 2012; Pintelon and Schoukens, System Identification: A
Frequency Domain Approach, ch. 7). The bins are then grouped into bands, narrow where G bends and wide where it is flat,
and each band gives one line:

    G = model(centre) + sum of w(k) residual(k),    w = the least-squares weights of the band's own bins.

So the model takes out the transient and the bend within a band, while the band's own data decide the value. An error of
the model is not passed on, and the lines are nearly independent.

Under feedback, every channel is modelled on the reference, and G is the ratio of two such responses (the joint
input-output estimate, Wellstead, 1981).

signals       From the readings to their DFT: which channels drive, the delay, and a record that starts at rest.
channel       One channel's local model, and its lines.
bands         How the bins are grouped.
record_model  All the channels, and which bands are excited.
errors        Their error bars. Those that the residual's level does not show are worked out in `systematic`.
diagnosis     Double hits, overloads and responses that are cut off.
method        All this as `Spectra`.
"""
