"""The `srsb` command: arguments in, tables and exit codes out. Commands import the library when they run."""
