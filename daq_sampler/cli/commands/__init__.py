"""One module for each command. They import what is heavy on use, so that --help is quick."""
