from daq_sampler.view.window.process import main

main()
