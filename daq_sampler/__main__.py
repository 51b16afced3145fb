from daq_sampler.cli.app import main

main()
