from daq_sampler.view.window.qt.process import main

main()
