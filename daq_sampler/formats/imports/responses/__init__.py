"""Reading finished responses: tables of lines from analysers, simulators, scripts and our own exports.

Each kind of file gives `Trace`s, one for each response, and `traces.estimate_of` makes an `Estimate` of them.
"""
