from daq_sampler.cli.main import main

main()
